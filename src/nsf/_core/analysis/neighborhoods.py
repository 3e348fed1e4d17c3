"""Each location's neighborhoods, from narrow to wide. A wide one is made of patches, so it costs no more."""

from typing import NamedTuple

import numpy as np

from nsf._core.space.geometry import Locations, along_curve, nearest

N_PATCHES = 9  # in a neighborhood: the location's own, and on a grid the ring around it
PATCH_SIZES = (1, 4, 16, 64)  # each doubles a neighborhood's width


class Scale(NamedTuple):
    """The neighborhood of a location is its nearest patches, less itself."""

    near: np.ndarray  # those patches, its own first, [U, N_PATCHES]
    valid: np.ndarray  # false in a section so small that all of it would be the neighborhood, [U]

    def around(self, values: np.ndarray) -> np.ndarray:
        """The sum of values [U] over each location's neighborhood."""
        by_patch = np.bincount(self.near[:, 0], values)
        return np.where(self.valid, by_patch[self.near].sum(1) - values, 0)

    def back(self, values: np.ndarray) -> np.ndarray:
        """The transpose: for each location, the sum over those whose neighborhood it is in."""
        values = np.where(self.valid, values, 0)
        by_patch = np.bincount(self.near.ravel(), np.repeat(values, N_PATCHES))
        return by_patch[self.near[:, 0]] - values


def scales(locations: Locations) -> list[Scale]:
    """Those that some section is large enough for."""
    return [scale for size in PATCH_SIZES if (scale := _scale(locations, size)).valid.any()]


def _scale(locations: Locations, size: int) -> Scale:
    """A patch is the points that are closest to one center, and every `size`-th point along a curve is a center."""
    n_points = len(locations.points)
    near, valid = np.empty((n_points, N_PATCHES), np.int32), np.zeros(n_points, bool)
    first = 0
    for section in locations.sections:
        points = locations.points[section]
        if len(points) < (N_PATCHES + 1) * size:
            near[section], first = first, first + (len(points) > 0)
            continue
        centers = points[np.sort(along_curve(points)[size // 2 :: size])]
        near[section], valid[section] = first + nearest(centers, points, N_PATCHES)[1], True
        first += len(centers)
    return Scale(near, valid)
