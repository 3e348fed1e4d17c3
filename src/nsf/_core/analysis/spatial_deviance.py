"""How much of each gene's Poisson deviance its counts at neighboring locations explain.

A flat gene expects μ = ν r, with one rate r in each section. If a location's neighbors have 1 + d times the counts that
they expect, its own are predicted as μ (1 + w d). The deviance then falls by 2 Σ y log(1 + w d) − 2 w Σ μ d. The second
sum is linear in the counts, so neither needs the zeros.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, ndtr

from nsf._core.analysis import neighborhoods
from nsf._core.counts.blocks import Blocks, at_nonzeros
from nsf._core.model.evidence import SIGNIFICANT
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import indicator
from nsf._core.runtime.jit import compiled
from nsf._core.space.geometry import Locations

_NONZEROS_AT_ONCE = 2**25  # a quarter of a gigabyte; each such group of genes costs a pass
_CHANCE = 20.0  # the gain, in units of a gene's dispersion, that counts half
_FEW = 10  # observations with a count: one cell can spill into that many
_MOST_WEIGHT = 0.999  # at 1, a count among empty neighbors would be impossible


class _Tissue(NamedTuple):
    """What the genes share. K counts the scales, and H the ways to be flat: relative to size factors, and in counts."""

    section: np.ndarray  # [U]
    near: np.ndarray  # [K, U, patches]
    depth: np.ndarray  # ν, summed at each location, [H, U]
    section_depth: np.ndarray  # Σ ν, [H, S]
    section_squares: np.ndarray  # Σ ν², [H, S]
    around: np.ndarray  # the depth of the neighborhood, or 0 if there is none, [H, K, U]
    cost: np.ndarray  # what a count here adds to Σ μ d, [H, K, U]
    is_hollow: bool


def explained(
    counts: Blocks, nonzeros: np.ndarray, size_factors: np.ndarray, locations: Locations, *, spills: bool | None
) -> np.ndarray:
    """Each gene's share and p-value, [2, J], given its number of nonzeros. `locations` have a size factor over 0.

    If no fit says whether it `spills`, it does where most genes with no pattern beyond its reach have one within.
    """
    score, is_seen = partial(_explained, counts, nonzeros, size_factors, locations), nonzeros > _FEW
    scores = score(bool(spills))
    if spills is None and (is_close := is_seen & (scores[1] < SIGNIFICANT)).sum() > is_seen.sum() / 2:
        is_flat = is_seen & ((beyond := score(True))[1] >= SIGNIFICANT)
        if _FEW < (is_flat & is_close).sum() > is_flat.sum() / 2:
            return beyond
    return scores


def _explained(
    counts: Blocks, nonzeros: np.ndarray, size_factors: np.ndarray, locations: Locations, spills: bool
) -> np.ndarray:
    rows = np.flatnonzero(size_factors)
    tissue = _tissue(locations, size_factors[rows], spills)
    work = partial(_measure, tissue, locations.of_observation)
    # A neighbor can be in any block, so a group of genes is gathered from all of them.
    edges = np.append(np.unique(np.cumsum(nonzeros) // _NONZEROS_AT_ONCE, return_index=True)[1], len(nonzeros))
    groups = (counts.select(columns=np.arange(start, stop), lazy=True) for start, stop in pairwise(edges))
    gain, evidence, flat = np.concatenate([group.with_sample(rows, work) for group in groups]).T
    deviance = 2 * (counts.sum(_saturated, size_factors) - flat)
    # What is left of a perfectly flat gene's deviance is rounding.
    varies = deviance > 1e-6 * np.abs(flat) + 1e-12
    share = np.divide(gain, deviance, out=np.zeros_like(gain), where=varies)
    score = np.minimum(share, 1) * expit((evidence - _CHANCE) / 2) * expit((nonzeros - _FEW) / 2)
    return np.array([score, _pvalues(np.where(varies, evidence, 0), len(tissue.near))])


def _pvalues(evidence: np.ndarray, n_scales: int) -> np.ndarray:
    """One-sided likelihood ratio tests, with Bonferroni's bound for the best scale.

    Two neighbors predict each other, so the gain counts every pair twice.
    """
    return np.where(evidence > 0, np.minimum(n_scales * ndtr(-np.sqrt(evidence.clip(0) / 2)), 1), 1)


def _tissue(locations: Locations, size_factors: np.ndarray, spills: bool) -> _Tissue:
    ways = [size_factors] if np.ptp(size_factors) == 0 else [size_factors, np.ones(len(size_factors))]
    depth = np.array([np.bincount(locations.of_observation, way) for way in ways])
    scales = neighborhoods.scales(locations, spills=spills) or neighborhoods.scales(locations)
    around, cost = np.zeros((2, len(depth), len(scales), depth.shape[1]), np.float32)
    for h, k in np.ndindex(around.shape[:2]):
        sums = scales[k].around(depth[h])
        around[h, k] = sums
        cost[h, k] = scales[k].back(depth[h] / np.where(sums > 0, sums, np.inf)) - (sums > 0)
    section = np.repeat(np.arange(len(locations.sections)), np.diff(locations.edges))
    sums, squares = (np.array([np.bincount(section, way**power) for way in depth]) for power in (1, 2))
    return _Tissue(
        section, np.array([scale.near for scale in scales]), depth, sums, squares, around, cost, scales[0].is_hollow
    )


def _saturated(block: sp.csr_array, size_factors: np.ndarray) -> np.ndarray:
    """Σ y log(y / ν) over the observations that were measured."""
    y, depth = block.data.astype(np.float64), at_nonzeros(block, size_factors)
    return np.bincount(block.indices, y * np.log(y / np.where(depth > 0, depth, y)), minlength=block.shape[1])


def _measure(tissue: _Tissue, of_observation: np.ndarray, block: sp.csr_array) -> np.ndarray:
    """For each gene: the gain, that gain over its dispersion, and Σ y log r; [J, 3]."""
    # Observations that share a location are pooled, so none can predict another.
    pooled = (indicator(of_observation, len(tissue.section)) @ block).tocsc()
    indptr, indices = pooled.indptr.astype(np.int64), pooled.indices.astype(np.int32, copy=False)
    results, n_runs = np.zeros((block.shape[1], 3)), threads.available()
    threads.run(lambda first: _genes(indptr, indices, pooled.data, first, n_runs, results, *tissue), range(n_runs))
    return results


@compiled
def _genes(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    first: int,
    step: int,
    results: np.ndarray,
    section: np.ndarray,
    near: np.ndarray,
    depth: np.ndarray,
    section_depth: np.ndarray,
    section_squares: np.ndarray,
    around: np.ndarray,
    cost: np.ndarray,
    is_hollow: bool,
) -> None:
    """Every `step`-th gene. Each way to be flat gets its best scale, and the way that gains less counts."""
    n_ways, n_scales, n_points = around.shape
    by_patch, sums, d = np.zeros(n_points), np.empty(n_points), np.empty(n_points)
    for j in range(first, len(results), step):
        at, y = indices[indptr[j] : indptr[j + 1]], values[indptr[j] : indptr[j + 1]]
        n, totals, gains = len(at), np.zeros(section_depth.shape[1]), np.zeros(n_ways)
        if n == 0:
            continue
        for i in range(n):
            totals[section[at[i]]] += y[i]
        rates = totals / section_depth
        for k in range(n_scales):
            _neighbor_sums(at, y, near[k], is_hollow, by_patch, sums)
            for h in range(n_ways):
                price = 0.0
                for i in range(n):
                    expected = around[h, k, at[i]] * rates[h, section[at[i]]]
                    d[i] = sums[i] / expected - 1 if expected > 0 else 0.0
                    price += y[i] * cost[h, k, at[i]]
                gains[h] = max(gains[h], _best_gain(y, d, price))
        results[j, 0], results[j, 1] = gains.min(), np.inf
        for h in range(n_ways):
            squares = (rates[h] ** 2 * section_squares[h]).sum()  # becomes Σ (y − μ)²
            for i in range(n):
                squares += y[i] * (y[i] - 2 * depth[h, at[i]] * rates[h, section[at[i]]])
            results[j, 1] = min(results[j, 1], gains[h] / max(squares / totals.sum(), 1e-30))
        for s in range(len(totals)):
            if totals[s] > 0:
                results[j, 2] += totals[s] * np.log(rates[0, s])


@compiled
def _neighbor_sums(
    at: np.ndarray, y: np.ndarray, near: np.ndarray, is_hollow: bool, by_patch: np.ndarray, sums: np.ndarray
) -> None:
    """A gene's counts around each of its nonzeros, into `sums`. `by_patch` is all zero before and after."""
    for i in range(len(at)):
        by_patch[near[at[i], 0]] += y[i]
    for i in range(len(at)):
        total = 0.0
        for patch in range(near.shape[1]):
            total += by_patch[near[at[i], patch]]
        sums[i] = max(total - (by_patch[near[at[i], 0]] if is_hollow else y[i]), 0.0)
    for i in range(len(at)):
        by_patch[near[at[i], 0]] = 0


@compiled
def _best_gain(y: np.ndarray, d: np.ndarray, price: float) -> float:
    """The most that any weight w gains. That is concave in w: Newton's method, within a shrinking bracket."""
    weight, low, high = 0.0, 0.0, _MOST_WEIGHT
    for _ in range(30):
        slope, curvature = -price, 1e-30
        for i in range(len(y)):
            term = d[i] / (1 + weight * d[i])
            slope += y[i] * term
            curvature += y[i] * term * term
        low, high = (weight, high) if slope > 0 else (low, weight)
        if high - low < 1e-4 or abs(slope) < 1e-4 * np.sqrt(curvature * y[0]):
            break
        weight += slope / curvature
        if not low < weight < high:
            weight = (low + high) / 2
    if weight == 0:
        return 0.0
    gain = -weight * price
    for i in range(len(y)):
        gain += y[i] * np.log(1 + weight * d[i])
    return 2 * gain
