"""How rates change with the distance from a border, on one side of it."""

import numpy as np
import scipy.sparse as sp
from scipy.special import chdtri

from nsf._core.analysis.nearby.changes import Changes
from nsf._core.analysis.nearby.patches import Regression, patches
from nsf._core.runtime import chunks, threads
from nsf._core.runtime.arrays import indicator

_BY_CHANCE = 0.2  # so often the stretches seem to differ where they do not: a few cannot rule out a faint pattern
_FEWEST_IN_A_BIN = 10  # observations
_FEWEST_STRETCHES, _MOST_STRETCHES = 4, 24  # more would tell little more, and lie in one wave of a smooth pattern


def stretches(points: np.ndarray, feet: np.ndarray, apart: np.ndarray, reach: float) -> np.ndarray:
    """Codes that divide the cells within `reach` along the border, into pieces that are wider than they are deep."""
    away = points - feet
    halfway = feet + away * reach / 2 / (np.linalg.norm(away, axis=1, keepdims=True) + 1e-30)
    n_boxes = len(np.unique(np.column_stack([apart, halfway // (4 * reach)]), axis=0))
    return patches(halfway, apart, np.ceil(len(points) / np.clip(n_boxes, _FEWEST_STRETCHES, _MOST_STRETCHES)))


def trend(
    values: sp.csr_array | np.ndarray,
    sources: sp.csr_array | None,
    rows: np.ndarray,
    *,
    nearness: np.ndarray,
    codes: np.ndarray,
    depths: np.ndarray,
) -> Changes:
    """From a `nearness` of 0 to one of 1, [1, J], for the cells in `rows`, which lie in these stretches.

    Distance is smooth, and so is many a pattern that has nothing to do with it. So the error comes from how the
    stretches disagree, and the cells are replicates only for what is alike in all of them. Given the `sources` of
    spill, that is taken off.
    """
    exposure, codes = nearness[:, None], np.unique(codes, return_inverse=True)[1]
    weights = Regression.of(exposure, depths, codes, exposure[:, :0]).weights[:, 0]
    parts, levels = (_sums(values, rows, indicator(codes, codes.max() + 1, each)) for each in (weights, None))
    (squares,), totals = _sums(values, rows, sp.csr_array(1 / depths[None]), power=2), levels.sum(0)
    leverage, sizes, doses = (np.bincount(codes, each * depths) for each in (weights**2, 1, exposure[:, 0]))
    slopes, unit, rates, mean = parts.sum(0), leverage.sum() + 1e-30, totals / sizes.sum(), doses.sum() / sizes.sum()
    shares, noise = leverage / unit, (squares - rates * totals).clip(0) / len(rows)
    parts -= np.outer(shares, slopes)
    levels -= np.outer(sizes, rates) + np.outer(doses - mean * sizes, slopes)
    scatter = 1 / (leverage + 1e-9 * unit) @ parts**2 + 1 / sizes @ levels**2
    is_flat = scatter < noise * chdtri(max(2 * len(sizes) - 2, 1), _BY_CHANCE)
    # A stretch draws the slope toward itself, and so hides some of its error.
    between, df = 1 / (1 - shares).clip(1e-9) @ parts**2, 1 / (shares @ shares + 1e-30) - 1
    variance = np.maximum(between, unit * noise) + (0 if shares.any() and df > 1 / 2 and 0 < mean < 1 else np.inf)
    found = Changes.plain(
        slopes[None], variance, np.where(is_flat, len(rows), max(df, 1)), rates, mean[None], sizes.sum()
    )
    found = found.with_counts(np.array(unit))
    if sources is None:
        return found
    offers = np.flatnonzero(by_source := weights @ sources[rows])
    return found.without_spill(_sums(values, offers, sp.csr_array(by_source[None, offers])))


def profile(
    values: sp.csr_array | np.ndarray, rows: np.ndarray, bins: np.ndarray, n_bins: int, depths: np.ndarray
) -> np.ndarray:
    """The rates of the cells in `rows` that have a depth, [J, bins]. NaN in a bin with hardly any."""
    rows, bins, depths = (each[depths > 0] for each in (rows, bins, depths))
    sums = np.where(np.bincount(bins, minlength=n_bins) >= _FEWEST_IN_A_BIN, np.bincount(bins, depths, n_bins), np.nan)
    return _sums(values, rows, indicator(bins, n_bins)).T / sums


def _sums(values: sp.csr_array | np.ndarray, rows: np.ndarray, weights: sp.csr_array, power: int = 1) -> np.ndarray:
    """`weights @ values[rows] ** power`, with few rows at a time."""
    by_column = sp.csc_array(weights)

    def of(run: slice) -> np.ndarray:
        return sp.csr_array(by_column[:, run].tocsr() @ values[rows[run]].astype(np.float64) ** power).toarray()

    return sum(threads.stream(of, chunks.cut(len(rows), chunks.CACHED_ROWS)), np.zeros(()))
