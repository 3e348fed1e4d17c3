"""Which part of each factor a cell has made itself. The rest is its neighbors' spill, or a background."""

from dataclasses import dataclass

import numpy as np

REACH = 8
"""The nearest cells that can spill into one: those that touch it, which in a plane are six on average."""
TELLING_COUNTS = 40
"""More say little more of what a cell is: cells of one kind differ, and so does what spills into them."""


@dataclass(frozen=True)
class Spill:
    """A cell makes the factors of its lineage. No lineage makes a background."""

    lineages: np.ndarray  # whether each makes each factor, [G, L]
    own: np.ndarray  # the share of each lineage's counts in a cell that are the cell's own, float32, [N, G]
    rates: np.ndarray  # the share of the counts that come from neighbors, like ones too; 0 where none show, [S]
    distances: np.ndarray  # from how far they come on average, in the user's unit; NaN where none show, [S]


def kept(own: np.ndarray, lineages: np.ndarray) -> np.ndarray:
    """The share of each factor that some cells have made themselves [n, L], from their rows of `Spill.own`."""
    return np.minimum(own @ lineages.astype(np.float64), 1)
