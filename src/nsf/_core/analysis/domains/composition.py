"""What each location is made of, on a scale that suits clustering, and whether that has a pattern at all."""

from typing import NamedTuple

import numpy as np

from nsf._core.analysis.domains import smoothing
from nsf._core.analysis.domains.batches import Batches
from nsf._core.model.evidence import SURE
from nsf._core.model.factors import Factors
from nsf._core.runtime import threads
from nsf._core.space import moran
from nsf._core.space.geometry import Locations

_FLOOR = 0.015  # added to shares before the logarithm, so that traces of a factor do not count
_EMPTY = 0.1  # of the median, added to the depth for the same reason
_DEPTH = 1.0  # its logarithm weighs as that of one factor
_ROUNDING = 1e-12  # a lone factor's shares of 1 differ by less, and must not be clustered


class Composition(NamedTuple):
    """Of the factors that are not just scattered, or of all if there is no pattern."""

    values: np.ndarray  # centered, in float32, [U, D]; or [U, D + 1], if the depth has a pattern too
    means: np.ndarray  # [D]
    logged: bool  # whether they are logarithms of shares
    has_pattern: bool
    rounds: float  # of averaging that the factors need, at a scale of 1
    batches: Batches

    @property
    def of_factors(self) -> np.ndarray:
        """The values without the depth, [U, D]."""
        return self.values[:, : len(self.means)]


def of(
    factors: Factors,
    size_factors: np.ndarray,
    locations: Locations,
    batches: Batches,
    credible: np.ndarray,
    private: np.ndarray,
    background: float = 0.0,
) -> Composition:
    """From the factors at the observations. Only those that are `credible` [L] can prove a pattern.

    Those that are `private` [L] to a batch count as one: each patient's tumor has programs of its own. A
    `background`, as a share of the counts, leaves traces in all factors, and a sizable one shapes the depth.
    """
    graph = locations.graph

    def morans_i(factor: int) -> np.ndarray:
        return moran.morans_i(graph, batches.centered(locations.average(factors.column(factor))))

    error = 1 / np.sqrt(moran.N_NEIGHBORS / 2 * len(locations.points))  # of Moran's I over neighbors that are unrelated
    patterned = np.array(threads.run(morans_i, range(len(credible)))) > SURE * error
    patterned &= ~factors.fit.is_background
    has_pattern = bool((patterned & credible).any())
    used = patterned | (not has_pattern)
    groups = [[factor] for factor in np.flatnonzero(used & ~private).tolist()]
    if (used & private).any():
        groups.append(np.flatnonzero(private).tolist())
    depth = _depth(size_factors, locations, batches)
    with_depth = has_pattern and factors.fit.nonnegative and background < _FLOOR
    with_depth = with_depth and bool(moran.morans_i(graph, depth) > SURE * error)
    values, means = np.empty((len(depth), len(groups) + with_depth), np.float32), np.empty(len(groups))
    values[:, len(groups) :] = depth[:, None]

    def fill(i: int) -> None:
        column = locations.average(_scaled(factors, groups[i], _FLOOR + background))
        means[i] = column.mean()
        values[:, i] = column - means[i] if np.ptp(column) > _ROUNDING else 0

    fill(0)  # alone, or each thread would work out the depths that `factors` keeps for all columns
    threads.run(fill, range(1, len(groups)))
    batches.damp(of_factors := values[:, : len(groups)])
    rounds = smoothing.rounds_for(np.ascontiguousarray(batches.centered(of_factors)), graph)
    return Composition(values, means, factors.fit.nonnegative, has_pattern, rounds, batches)


def _depth(size_factors: np.ndarray, locations: Locations, batches: Batches) -> np.ndarray:
    """Logarithms, [U]. Tumor has more RNA than stroma, which shares hide; but a sample's own level is technical."""
    depth = locations.average(size_factors)
    depth = batches.centered(_DEPTH * np.log(depth + _EMPTY * np.median(depth)))
    for section in locations.sections:
        depth[section] -= depth[section].sum() / max(len(depth[section]), 1)
    return depth


def _scaled(factors: Factors, group: list[int], floor: float) -> np.ndarray:
    if factors.fit.nonnegative:
        return np.log(sum(factors.column(factor, "lda") for factor in group) + floor)
    (factor,) = group
    return factors.column(factor) * np.linalg.norm(factors.fit.loadings[:, factor])


def exceeds_noise(factors: Factors, size_factors: np.ndarray) -> bool:
    """Whether the fitted differences, beyond depth, are more than a fit of pure noise could have.

    The largest singular value of standardized noise [n, J] is about √n + √J.
    """
    fit, n = factors.fit, len(size_factors)
    expressed = fit.loadings.any(1)
    loadings, variances = fit.loadings[expressed], fit.dispersion[expressed]
    totals = loadings.sum(0)
    if fit.nonnegative:
        mean = sum(factors.each(lambda part, run: size_factors[run] @ part))
        mean /= mean @ totals
        variances = loadings @ mean
    else:
        mean = sum(factors.each(lambda part, _: part.sum(0))) / n

    def scatter(part: np.ndarray, run: slice) -> np.ndarray:
        if fit.nonnegative:
            depths = part @ totals
            differences = (part - depths[:, None] * mean) * np.sqrt(size_factors[run] / depths)[:, None]
        else:
            differences = part - mean
        return differences.T @ differences

    products = sum(factors.each(scatter)) @ (loadings.T / variances @ loadings)
    return bool(np.linalg.eigvals(products).real.max() > (np.sqrt(n) + np.sqrt(len(loadings))) ** 2)
