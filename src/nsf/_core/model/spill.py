"""Which part of each factor a cell has made itself. The rest is its neighbors' spill, or a background."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

REACH = 8
"""The nearest cells that can spill into one: those that touch it, which in a plane are six on average."""
TELLING_COUNTS = 40
"""More say little more of what a cell is: cells of one kind differ, and so does what spills into them."""
ALL = np.iinfo(np.uint8).max
"""A share of 1, in `Spill.own`."""


@dataclass(frozen=True)
class Spill:
    """A cell makes the factors of its lineage. No cell makes a background."""

    lineages: np.ndarray  # of each factor, from 0; −1 for a background, [L]
    own: np.ndarray  # the share of each factor that each cell has made, in bytes, [N, L]
    rates: np.ndarray  # the share of the counts that come from neighbors, like ones too; 0 where none show, [S]
    distances: np.ndarray  # from how far they come on average, in the user's unit; NaN where none show, [S]

    @classmethod
    def of_background(cls, is_background: np.ndarray, n_rows: int, n_sections: int) -> Self:
        """Where the cells have made all the rest."""
        own = np.tile(np.where(is_background, 0, ALL).astype(np.uint8), (n_rows, 1))
        return cls(np.where(is_background, -1, 0), own, np.zeros(n_sections), np.full(n_sections, np.nan))

    def reordered(self, order: np.ndarray) -> Self:
        """For the factors in another order."""
        return replace(self, lineages=self.lineages[order], own=self.own.take(order, 1))
