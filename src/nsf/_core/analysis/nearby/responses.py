"""The genes that the cells of one group change beside those of each other group."""

import numpy as np
import scipy.sparse as sp

from nsf._core.analysis.nearby.changes import Changes
from nsf._core.analysis.nearby.patches import Regression, Slopes, patches
from nsf._core.runtime import chunks, threads
from nsf._core.runtime.arrays import slices

_PATCH = 32  # cells: a smooth pattern is about a plane across so many, which takes a tenth of their information
_UNLIKELY = 2.5  # standard errors, which chance gives to one gene in a hundred


def responses(
    counts: sp.csr_array,
    sources: sp.csr_array,
    rows: np.ndarray,
    *,
    points: np.ndarray,
    apart: np.ndarray,
    depths: np.ndarray,
    doses: np.ndarray,
) -> Changes:
    """Of the cells in `rows`, [H, J]. The further arrays are of those cells. Codes of `apart` are never compared.

    An exposure of 1 is the mean dose of the cells that have any. A gene is compared within small patches, unless it
    has no pattern of its own: then cells far from each other serve as well, and tell more.
    """
    wide = patches(points, apart, chunks.CACHED_ROWS)
    order = np.argsort(narrow := patches(points, wide, _PATCH), kind="stable")
    rows, points, depths, doses, wide, narrow = (each[order] for each in (rows, points, depths, doses, wide, narrow))
    exposures = doses * (depths @ (doses > 0) / (depths @ doses + 1e-30))
    fits = Regression.of(exposures, depths, narrow, points), Regression.of(exposures, depths, wide, points[:, :0])

    def sums(run: slice) -> np.ndarray:
        own, offered = counts[rows[run]].astype(np.float64), sources[rows[run]] @ counts
        return np.array([fit.sums(run, own, offered) for fit in fits])

    starts = np.unique(np.searchsorted(wide, wide[:: chunks.CACHED_ROWS // 2]))
    totals = sum(threads.stream(sums, slices(np.append(starts, len(rows)))), np.zeros(()))
    near, far = (fit.slopes(each) for fit, each in zip(fits, totals, strict=True))
    rates, df = totals[0, -2] / depths.sum(), max(near.df, 1)
    residual = np.maximum(near.squares / df, rates / 2) + 1e-60  # a few counts can be fitted exactly

    def changes(found: Slopes) -> Changes:
        variance = found.unit_variance * residual
        # As in a signed root of the deviance: a few high counts are less of a surprise than a normal law makes them.
        variance += (found.seen_variance - variance).clip(0) / 3
        plain = Changes.plain(found.own, variance, df, rates, depths @ exposures / depths.sum(), depths.sum())
        return plain.with_counts(far.unit_variance).without_spill(found.offered)

    local, overall = changes(near), changes(far)
    n_between = max(far.df - near.df, 1)
    is_flat = (far.squares - near.squares) / residual - n_between < _UNLIKELY * np.sqrt(2 * n_between)
    agrees = np.square(overall.change - local.change) < _UNLIKELY**2 * local.variance
    return Changes(*np.where(is_flat & agrees, overall, local))
