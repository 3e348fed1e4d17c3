"""Observations gathered in the pixels of an image."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

IMAGE: dict[str, Any] = {"origin": "upper", "interpolation": "antialiased", "interpolation_stage": "rgba"}
"""Whatever the user's defaults: an image that is shown smaller must blend its pixels, not skip some."""


@dataclass(frozen=True)
class Pixels:
    """The observations in one pixel make a bin, which empty pixels nearby may show too.

    This is worked out once, so a further map costs little.
    """

    rows: np.ndarray  # the observations, [n]
    bins: np.ndarray  # theirs, [n]
    bin_of_pixel: np.ndarray  # −1 off the tissue, [height, width]

    def image(self, values: np.ndarray, labels: np.ndarray | None = None) -> np.ndarray:
        """The means of values [N] or colors [N, 3]. With labels [N], only a bin's most frequent one counts."""
        rows, bins, sizes = self.rows, self.bins, self._sizes
        if labels is not None:
            leading = _has_commonest(labels[rows], bins)
            rows, bins = rows[leading], bins[leading]
            sizes = np.bincount(bins)
        means = [np.bincount(bins, column[rows]) / sizes for column in np.atleast_2d(values.T)]
        # The bin −1 of empty pixels finds the entry that is added last.
        if values.ndim == 1:
            return np.append(means[0], np.nan).astype(np.float32)[self.bin_of_pixel]
        shades = np.zeros((len(sizes) + 1, 4), np.uint8)
        shades[:-1, :3], shades[:-1, 3] = np.rint(255 * np.column_stack(means).clip(0, 1)), 255
        return shades[self.bin_of_pixel]

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.bincount(self.bins)


def binned(cells: np.ndarray, shape: tuple[int, ...], spot: float, hole: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """The bin of each observation in its pixel (x, y), and an image of bins with −1 off the tissue.

    An empty pixel shows the nearest bin if it is within the radius `spot` of that, or in a hole or cleft too narrow for
    a disc of radius `hole`. So the chance gaps between cells close, and the outline of the tissue does not grow.
    """
    flat = np.ravel_multi_index(tuple(cells.T[::-1]), shape, mode="clip")
    filled = np.zeros(shape, bool)
    filled.flat[flat] = True
    grid = np.cumsum(filled, dtype=np.int32).reshape(shape) - 1
    distances, closest = distance_transform_edt(~filled, return_indices=True)
    covered = distances <= spot
    if hole:
        covered |= _closed(filled, hole)
    return grid.ravel()[flat], np.where(covered, grid[tuple(closest)], -1)


def _closed(filled: np.ndarray, radius: float) -> np.ndarray:
    radius = min(radius, 2 + max(filled.shape) / 50)  # wider ones are no speckle
    margin = int(radius) + 1
    grown = distance_transform_edt(~np.pad(filled, margin)) <= radius
    return (distance_transform_edt(grown) > radius)[(slice(margin, -margin),) * filled.ndim]


def _has_commonest(labels: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Whether each observation has the most frequent label of its bin. Ties go to the later, a smaller domain."""
    labels = labels.astype(np.int64) - labels.min()
    n_labels = labels.max() + 1
    pairs, counts = np.unique(bins * n_labels + labels, return_counts=True)
    best = np.zeros(bins.max() + 1, np.int64)
    np.maximum.at(best, pairs // n_labels, counts * n_labels + pairs % n_labels)
    return labels == (best % n_labels)[bins]
