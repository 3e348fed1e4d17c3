"""How rates change with the distance from a border, on one side of it."""

import numpy as np
import scipy.sparse as sp

from nsf._core.analysis.nearby.changes import Changes
from nsf._core.analysis.nearby.patches import Regression, patches
from nsf._core.runtime.arrays import indicator

_NEAR, _FAR = 1 / 4, 3 / 4  # the parts of the way at which a line is read: the middles of its two halves
_FEWEST_IN_A_BIN = 10  # observations
_FEWEST_STRETCHES, _MOST_STRETCHES = 4, 12  # more would tell little more, and lie in one wave of a smooth pattern


def stretches(points: np.ndarray, feet: np.ndarray, apart: np.ndarray, reach: float) -> np.ndarray:
    """Codes that divide the cells within `reach` along the border, into pieces that are wider than they are deep."""
    away = points - feet
    halfway = feet + away * reach / 2 / (np.linalg.norm(away, axis=1, keepdims=True) + 1e-30)
    n_boxes = len(np.unique(np.column_stack([apart, halfway // (4 * reach)]), axis=0))
    return patches(halfway, apart, np.ceil(len(points) / np.clip(n_boxes, _FEWEST_STRETCHES, _MOST_STRETCHES)))


def trend(
    values: sp.csr_array,
    sources: sp.csr_array | None,
    rows: np.ndarray,
    *,
    way: np.ndarray,
    codes: np.ndarray,
    depths: np.ndarray,
) -> Changes:
    """From far to near, [1, J], for the cells in `rows`. Those lie so much of the `way` out, in these stretches.

    Distance is smooth, and so is many a pattern that has nothing to do with it. So the error comes from how the
    stretches disagree. Given the `sources` of spill, that is allowed for.
    """
    exposure, codes = ((_FAR - way) / (_FAR - _NEAR))[:, None], np.unique(codes, return_inverse=True)[1]
    weights, own = Regression.of(exposure, depths, codes, exposure[:, :0]).weights[:, 0], values[rows]
    parts, leverage = (
        (indicator(codes, codes.max() + 1, weights) @ own).toarray(),
        np.bincount(codes, weights**2 * depths),
    )
    slopes, unit, totals = parts.sum(0), leverage.sum() + 1e-30, np.ones(len(rows)) @ own
    shares, rates = leverage / unit, totals / depths.sum()
    # A stretch draws the slope toward itself, and so hides some of its error.
    between = 1 / (1 - shares).clip(1e-9) @ np.square(parts - np.outer(shares, slopes))
    independent = unit * ((1 / depths) @ own**2 - rates * totals).clip(0) / len(rows)
    df = 1 / (shares @ shares + 1e-30) - 1
    variance = np.maximum(between, independent) + (0 if shares.any() and df > 1 / 2 else np.inf)
    found = Changes.plain(slopes[None], variance, max(df, 1), rates, depths @ exposure / depths.sum(), depths.sum())
    found = found.with_counts(np.array(unit))
    return found if sources is None else found.without_spill((weights @ sources[rows] @ values)[None])


def profile(values: sp.csr_array, rows: np.ndarray, bins: np.ndarray, n_bins: int, depths: np.ndarray) -> np.ndarray:
    """The rates of the cells in `rows` that have a depth, [J, bins]. NaN in a bin with hardly any."""
    rows, bins, depths = (each[depths > 0] for each in (rows, bins, depths))
    sums = np.where(np.bincount(bins, minlength=n_bins) >= _FEWEST_IN_A_BIN, np.bincount(bins, depths, n_bins), np.nan)
    return (indicator(bins, n_bins) @ values[rows]).T.toarray() / sums
