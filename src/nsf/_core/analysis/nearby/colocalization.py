"""How many pairs of two groups lie at each distance in a section, and how many chance would give.

The groups are laid on a grid, where sums over pairs are products of Fourier transforms. Here G counts the groups, and K
the rings of distance.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy import fft, ndimage

from nsf._core.analysis.differential import Estimates
from nsf._core.analysis.nearby.samples import Effects
from nsf._core.model.sampling import evenly
from nsf._core.runtime import chunks, threads
from nsf._core.runtime.arrays import FEW
from nsf._core.space.nearest import are_even, nearest

USUAL_DISTANCE = 30.0
"""In spacings: some 200 µm between cells, which is about as far as their signals reach."""
_MOST_PIXELS = 2**21  # a spectrum then takes 8 MB, and a million cells still have a pixel each
_FREQUENCIES = 2048  # at a time, so that all groups' stay in the cache
_FEWEST_OTHERS = 0.1  # of the observations: the clumps of fewer would outweigh those of the pair
_NONE = 1e-3  # pairs
_TINY = 1e-30


class Pairs(NamedTuple):
    """Each [2, G, G, K]: against the tissue's area, and against the other groups. Sections add up."""

    observed: np.ndarray
    expected: np.ndarray
    variance: np.ndarray  # of their difference, if the first group were shifted at random

    def estimates(self) -> Estimates:
        """Of log2 observed ÷ expected. The error is that which gives the p-value; infinite if none are expected."""
        observed, expected, variance = (each.clip(_NONE) for each in self)
        half = np.minimum(variance / expected, expected) / 2  # of what one meeting of two clumps adds
        ratio = np.log2((observed + half) / (expected + half))
        # Clumps meet seldom and then with many pairs, so an excess is less of a surprise than a normal law makes it.
        z = (observed - expected) / np.sqrt(variance * (1 + (observed - expected).clip(0) / expected.max(0) / 3))
        error = np.where(expected[0] > _NONE, (np.abs(ratio) + _TINY) / (np.abs(z) + _TINY), np.inf)
        return Estimates(ratio, error, np.full(ratio.shape, np.inf))

    def effects(self) -> Effects:
        """To be compared between samples. With half a meeting more, the logarithm is right on average."""
        observed, expected, variance = (each.ravel().clip(_NONE) for each in self)
        ratio = np.log2((observed + np.minimum(variance / expected, expected) / 2) / expected)
        variance = np.where(expected > _NONE, variance / (np.log(2) * expected) ** 2, np.inf)
        return Effects(ratio, variance, np.zeros((0, len(ratio))))


def weaker(both: Estimates) -> tuple[np.ndarray, np.ndarray]:
    """The ratios and p-values that hold against both expectations, [2, any]. NaN if one is lacking."""
    agree, is_told = np.prod(both.change, 0) > 0, np.isfinite(both.error).all(0)
    ratio = np.sign(both.change[0]) * np.abs(both.change).min(0)
    pvalues = np.where(agree, both.pvalues().max(0), 1)
    return np.where(is_told, np.where(agree, ratio, 0), np.nan), np.where(is_told, pvalues, np.nan)


@dataclass(frozen=True)
class _Grid:
    """Wide enough that no ring wraps around into the tissue."""

    shape: tuple[int, ...]
    pixel: float  # in spacings
    pixels: np.ndarray  # of each point, [n]

    @classmethod
    def of(cls, points: np.ndarray, edges: np.ndarray) -> Self:
        sides, margin = np.ptp(points, axis=0), max(edges[-1], 2 * USUAL_DISTANCE) + 2
        points = points[:, sides >= min(sides.max(), 2)]  # a section's thickness is no axis
        for axis in points.T:  # a void counts alike however wide it is
            order = np.argsort(axis)
            axis[order] = np.cumsum(np.diff(axis[order], prepend=axis.min()).clip(0, margin))
        sides = points.max(0) + margin
        pixel = max(min(edges[-1] - edges[-2], 1) / 2, (sides.prod() / _MOST_PIXELS) ** (1 / len(sides)))
        shape = tuple(fft.next_fast_len(int(side / pixel) + 2, real=True) for side in sides)
        return cls(shape, pixel, np.ravel_multi_index(tuple(np.rint(points / pixel).astype(int).T), shape))

    def image(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.pixels, values, int(np.prod(self.shape))).astype(np.float32).reshape(self.shape)

    @cached_property
    def lags(self) -> np.ndarray:
        """Each pixel's distance from the first, around the edges."""
        axes = np.ix_(*(np.minimum(np.arange(side), side - np.arange(side)) for side in self.shape))
        return self.pixel * np.sqrt(sum(axis**2 for axis in axes))

    def outline(self) -> np.ndarray:
        """The pixels of the tissue: all but the gaps that are wide enough for a ball of the usual distance."""
        ball = fft.rfftn(self.lags <= max(USUAL_DISTANCE, self.pixel))

        def grown(mask: np.ndarray) -> np.ndarray:
            return fft.irfftn(fft.rfftn(mask) * ball, self.shape) > 0.5

        return ndimage.binary_dilation(~grown(~grown(self.image(np.ones(len(self.pixels))) > 0))).astype(np.float32)

    def spectrum(self, image: np.ndarray) -> np.ndarray:
        return fft.rfftn(image.astype(np.float32, copy=False)).ravel()

    def kernel(self, mask: np.ndarray) -> np.ndarray:
        """The spectrum of a ring, which is real."""
        return self.spectrum(mask).real.copy()

    @cached_property
    def parseval(self) -> np.ndarray:
        """What each frequency of a half spectrum weighs in a sum over the pixels."""
        last = np.arange(self.shape[-1] // 2 + 1)
        twice = 1 + ((last > 0) & (2 * last < self.shape[-1]))
        return np.tile(twice / np.prod(self.shape), int(np.prod(self.shape[:-1]))).astype(np.float32)

    def back(self, spectrum: np.ndarray) -> np.ndarray:
        return fft.irfftn(spectrum.reshape(*self.shape[:-1], -1), self.shape)


def pairs(points: np.ndarray, shares: np.ndarray | sp.csr_array, edges: np.ndarray) -> Pairs:
    """Of points in spacings, with their shares of each group [n, G]. A ring reaches from above one edge to the next.

    A point is no pair with itself, but in a ring that ends at 0, which factors have. For those, and for spots on a
    grid, the points are the tissue's area themselves.
    """
    grid, n_groups = _Grid.of(points, edges), shares.shape[1]
    spectra = np.empty((n_groups + 2, len(grid.parseval)), np.complex64)
    groups, whole, tissue = spectra[:-2], spectra[-2], spectra[-1]
    units = np.eye(n_groups, dtype=np.float32)
    chunks.filled(groups, lambda one: grid.spectrum(grid.image(shares @ units[one.start])), most=1)
    whole[:], outline = grid.spectrum(grid.image(np.ones(len(points)))), grid.spectrum(grid.outline())
    gaps = nearest(points, points[evenly(len(points), FEW)], 2)[0][:, 1]
    tissue[:] = whole if edges[0] < 0 or are_even(gaps) else outline
    rings = np.array([grid.kernel((grid.lags > low) & (grid.lags <= high)) for low, high in pairwise(edges)])
    overlap = grid.back(np.abs(outline) ** 2)  # of the tissue with itself, after each shift
    overlap = np.maximum(overlap / overlap.max(), 1 / 4) * float(grid.parseval @ np.abs(tissue) ** 2)
    sizes, area, runs = groups[:, 0].real, tissue[0].real, chunks.cut(len(whole), _FREQUENCIES)

    def around(one: np.ndarray) -> np.ndarray:
        """The pairs with each group, with all points, and with the tissue, [G + 2, K]."""
        parts = ((spectra[:, at] * one[at].conj()).real @ (rings[:, at] * grid.parseval[at]).T for at in runs)
        return sum(parts, np.zeros(1))

    anywhere = around(tissue)
    covered = anywhere[-1] / (overlap.max() * rings[:, 0] + _TINY)  # of a ring, by the tissue or its spots

    def of(first: int) -> np.ndarray:
        n_others = len(points) - sizes[first] - sizes
        has_others = (n_others >= _FEWEST_OTHERS * len(points))[:, None]

        def references(each: np.ndarray) -> np.ndarray:
            """[2, G, any], of sums or spectra that are in the order of `spectra`."""
            return np.array(np.broadcast_arrays(each[-1], each[-2] - has_others * (each[first] + each[:-2])))

        power = np.abs(groups[first] - tissue * (sizes[first] / area)) ** 2
        clumping = np.array([grid.kernel(grid.back(power) / overlap), power / overlap.max()]) * grid.parseval
        scales, variances = sizes[:, None] / references(spectra[:, :1].real), np.zeros((2 * n_groups, 2 * len(rings)))
        for at in runs:
            contrasts = (groups[:, at] - scales * references(spectra[:, at])).reshape(len(variances), -1)
            weights = (clumping[:, None, at] * rings[:, at] ** 2).reshape(2 * len(rings), -1)
            variances += (contrasts.real**2 + contrasts.imag**2) @ weights.T
        variance = covered * variances.reshape(2, n_groups, 2, -1).max(2)  # the tissue's edges can only add
        near = around(groups[first])
        expected = references(near) * anywhere[:-2] / np.maximum(references(anywhere), _NONE)
        is_pair = (np.arange(n_groups) != first) & (sizes * sizes[first] > 0)
        return is_pair[:, None] * np.array(np.broadcast_arrays(near[:-2], expected, variance))

    has_pairs = anywhere[-1] > 1e-5 * anywhere[-1].max()  # a ring between spots has only rounding
    return Pairs(*has_pairs * np.stack(threads.run(of, range(n_groups)), 2))
