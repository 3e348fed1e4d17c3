"""Each location's neighborhoods, from narrow to wide. A wide one is made of patches, so it costs no more."""

from typing import NamedTuple

import numpy as np

from nsf._core.model.spill import REACH
from nsf._core.runtime import threads
from nsf._core.space.geometry import Locations
from nsf._core.space.nearest import along_curve, tree_of

N_PATCHES = 9  # in a neighborhood: the location's own, and on a grid the ring around it
PATCH_SIZES = (1, 4, 16, 64)  # each doubles a neighborhood's width


class Scale(NamedTuple):
    """The neighborhood of a location is its nearest patches, less itself. A hollow one lacks those nearest of all."""

    near: np.ndarray  # its own patch, and then the others, [U, N_PATCHES]
    valid: np.ndarray  # false in a section so small that all of it would be the neighborhood, [U]
    is_hollow: bool

    def around(self, values: np.ndarray) -> np.ndarray:
        """The sum of values [U] over each location's neighborhood."""
        by_patch = np.bincount(self.near[:, 0], values)
        return np.where(self.valid, by_patch[self.near].sum(1) - self._left_out(values), 0)

    def back(self, values: np.ndarray) -> np.ndarray:
        """The transpose: for each location, the sum over those whose neighborhood it is in."""
        values = np.where(self.valid, values, 0)
        by_patch = np.bincount(self.near.ravel(), np.repeat(values, N_PATCHES))
        return by_patch[self.near[:, 0]] - self._left_out(values)

    def _left_out(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.near[:, 0], values)[self.near[:, 0]] if self.is_hollow else values


def scales(locations: Locations, *, spills: bool = False) -> list[Scale]:
    """Those that some section is large enough for. Where counts spill, they are hollow."""
    return [scale for size in PATCH_SIZES if (scale := _scale(locations, size, spills)).valid.any()]


def _scale(locations: Locations, size: int, is_hollow: bool) -> Scale:
    """A patch is the points that are closest to one center, and every `size`-th point along a curve is a center."""
    n_points = len(locations.points)
    near, valid = np.empty((n_points, N_PATCHES), np.int32), np.zeros(n_points, bool)
    # Two cells are also alike by what a third has spilled into both. And a cell may lie where three patches meet.
    first, n_skipped = 0, is_hollow * (2 * REACH // size + 2)
    for section in locations.sections:
        points = locations.points[section]
        if len(points) < (n_skipped + N_PATCHES + 1) * size:
            near[section], first = first, first + (len(points) > 0)
            continue
        centers = points[np.sort(along_curve(points)[size // 2 :: size])]
        ranks = [1, *range(n_skipped + 2, n_skipped + N_PATCHES + 1)]
        near[section] = first + tree_of(centers).query(points, ranks, workers=threads.available())[1]
        valid[section], first = True, first + len(centers)
    return Scale(near, valid, is_hollow)
