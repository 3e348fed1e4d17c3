"""Which cells are whose neighbors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import assemble
from nsf._core.model.spill import REACH
from nsf._core.runtime import chunks
from nsf._core.space.nearest import tree_of

N_TOUCHING = 6
"""The cells that touch one, on average, in a plane."""
FARTHEST_TOUCH = 5.0
"""In spacings. Cells that lie farther apart have a gap between them, also where the tissue is sparse."""
_FULL_DOSE = 2  # a second neighbor adds as much as the first, and more add little: a response saturates


@dataclass(frozen=True)
class Neighbors:
    """Of cells in several sections."""

    points: np.ndarray  # in spacings, [N, D]
    sections: np.ndarray  # codes, [N]

    @cached_property
    def width(self) -> float:
        """More than any distance within a section."""
        return float(np.linalg.norm(np.ptp(self.points, axis=0))) + FARTHEST_TOUCH + 1

    @cached_property
    def stacked(self) -> np.ndarray:
        """The points with a further axis, along which the sections lie out of each other's reach."""
        return np.column_stack([self.points, self.sections * self.width])

    @cached_property
    def nearest(self) -> tuple[np.ndarray, np.ndarray]:
        """The distances and rows of those that may touch each cell, [N, REACH]. The rest are itself, at infinity."""
        tree, n = tree_of(self.stacked), len(self.points)
        distances, rows = np.empty((n, REACH), np.float32), np.empty((n, REACH), np.int32)

        def fill(run: slice) -> None:
            own = np.arange(run.start, run.stop)[:, None]
            far, found = tree.query(self.stacked[run], REACH + 1, distance_upper_bound=FARTHEST_TOUCH)
            found[:, 1:] = np.where(found[:, 1:] == own, found[:, :1], found[:, 1:])  # of two at one point
            distances[run], rows[run] = far[:, 1:], np.where(found < n, found, own)[:, 1:]

        chunks.each(fill, n)
        return distances, rows

    def to_nearest(self, members: np.ndarray, rows: np.ndarray, k: int, most: float) -> np.ndarray:
        """The distances from some cells to the `k` nearest of a mask, in their section and within `most`; else inf."""
        tree, bound = tree_of(self.stacked[members]), min(most, self.width - 1)
        return chunks.filled(
            np.empty((len(rows), k)),
            lambda run: tree.query(self.stacked[rows[run]], range(1, k + 1), distance_upper_bound=bound)[0],
        )

    def doses(self, labels: np.ndarray, n_labels: int, radius: float | None) -> np.ndarray:
        """How many neighbors of each other label a cell has, up to a full dose, [N, labels].

        Without a radius they are those that touch it. So all have as many, and crowding is no dose.
        """
        reach = np.full(len(labels), radius or FARTHEST_TOUCH)
        if radius is None:
            reach = np.minimum(reach, self.nearest[0][:, N_TOUCHING - 1])
        reach *= 1.01  # on a grid, a whole ring
        doses = np.zeros((len(labels), n_labels), np.int8)
        for label in np.unique(labels):
            others = np.flatnonzero(labels != label)
            distances = self.to_nearest(labels == label, others, _FULL_DOSE, reach.max())
            doses[others, label] = (distances <= reach[others, None]).sum(1)
        return doses

    def sources(self, labels: np.ndarray) -> sp.csr_array:
        """What each cell can get from those of other labels, [N, N]. With its like, a row would sum to about 1."""
        distances, rows = self.nearest
        weights = np.exp(-2 * distances)
        weights *= (labels[rows] != labels[:, None]) / (weights.sum(1).mean() + np.float32(1e-30))
        # With wider indices than the counts have, each product would copy those.
        sources = assemble(
            weights.ravel(), rows.flatten(), np.arange(0, rows.size + 1, REACH, dtype=np.int32), len(rows)
        )
        sources.eliminate_zeros()
        return sources
