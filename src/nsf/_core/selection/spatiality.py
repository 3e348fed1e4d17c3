"""Which share of each factor's variance is spatial.

A posterior is as smooth as its prior lets it be, so it cannot tell. Here each observation's factors are estimated from
its own counts alone, twice, from independent halves. The two estimates share the factor but no counting noise, so
their covariance is the factor's variance. The part of it that neighbors share is spatial.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import from_block
from nsf._core.counts.thinning import split
from nsf._core.methods.nmf import Nmf
from nsf._core.model.dataset import Dataset
from nsf._core.model.evidence import SURE
from nsf._core.model.expectation import Expectation
from nsf._core.model.sampling import Sample
from nsf._core.model.spill import REACH
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import indicator
from nsf._core.space import moran
from nsf._core.space.geometry import Locations

_UPDATES = 12  # more than a start takes, or factors that overlap would still share their patterns
_RINGS = (0, 4, 12)  # the neighbors from and to which two rings reach, as on a square grid
_RINGS_BEYOND_SPILL = (REACH, 2 * REACH, 4 * REACH)
_LEAST_SHARE = 0.1  # on a whole slide nearly any factor has some sure pattern, so it must also be sizable


class Spatiality(NamedTuple):
    """For each factor, [L]."""

    share: np.ndarray  # from 0 to 1; 0 where the spatial part is not real
    ceiling: np.ndarray  # the largest share that the counts leave plausible


class _Rings(NamedTuple):
    near: sp.csr_array  # pairs of locations, [U, U]
    far: sp.csr_array
    reach: float  # how many times the step from the far ring to the near one goes on to distance zero


def measure(sample: Sample, genes: Expectation, rng: np.random.Generator, *, spills: bool = False) -> Spatiality:
    """The shares, given the loadings and batch effects. Cells that spill into each other are no evidence."""
    data = sample.data

    def estimate(half: sp.csr_array) -> np.ndarray:
        return Nmf(data.with_counts(from_block(half)), genes).fit_factors(_UPDATES).astype(np.float64)

    halves = threads.run(estimate, split(sample.counts, 0.5, rng))
    factors, depths = (halves[0] + halves[1]) / 2, data.size_factors[:, None]
    rings = _rings(data.locations, *(_RINGS_BEYOND_SPILL if spills else _RINGS))
    first, second = (_centered(data, half, depths) for half in halves)
    variance = np.maximum((depths * first * second).sum(0) / depths.sum(), 1e-30)
    # A factor also looks spatial if it is only crowded out by others, or only follows the depth. So the pattern must
    # show both relative to the size factors and in counts. Roots keep one bright peak from being all of the evidence.
    (near, error), (far, _), *checks = threads.run(
        partial(_covariance, data),
        (rings.near, rings.far, rings.near, rings.near),
        (factors, factors, np.sqrt(factors), np.sqrt(factors * depths)),
        (depths, depths, depths, np.ones_like(depths)),
    )
    at_zero = near + rings.reach * np.maximum(near - far, 0)
    share, ceiling = np.clip(np.array([at_zero, at_zero + SURE * error]) / variance, 0, 1)
    is_real = (share >= _LEAST_SHARE) & np.all([covariance > SURE * error for covariance, error in checks], 0)
    return Spatiality(np.where(is_real, share, 0), ceiling)


def _centered(data: Dataset, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Less the weighted mean of their section: a difference between sections is no pattern within them."""
    members = indicator(data.sections, data.n_sections, weights[:, 0])
    return values - (members @ values / (members.sum(1)[:, None] + 1e-30))[data.sections]


def _covariance(
    data: Dataset, pairs: sp.csr_array, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Over pairs of locations, with its standard error if they were unrelated."""
    roots = np.sqrt(weights)
    values, roots = (data.locations.average(a) for a in (roots * _centered(data, values, weights), roots))
    total = (roots * (pairs @ roots)).sum() + 1e-30
    # The error comes from the products themselves: two bright spots side by side are one pair, and prove little.
    squares = np.einsum("ul,ul->l", squared := values**2, (pairs + pairs.multiply(pairs.T)) @ squared)
    return np.einsum("ul,ul->l", values, pairs @ values) / total, np.sqrt(squares) / total


def _rings(locations: Locations, first: int, middle: int, last: int) -> _Rings:
    points, graph = locations.points, moran.graph(locations.points, locations.sections, n_neighbors=last)
    origins, neighbors = graph.tocoo().coords
    ranks = np.arange(graph.nnz) - graph.indptr[origins]
    rings = (first <= ranks) & (ranks < middle), middle <= ranks
    distances = np.linalg.norm(points[origins] - points[neighbors], axis=1)
    near, far = (sp.csr_array((np.ones(ring.sum()), (origins[ring], neighbors[ring])), graph.shape) for ring in rings)
    if not far.nnz:
        return _Rings(near, far, 0.0)
    inner, outer = (np.median(distances[ring]) for ring in rings)
    return _Rings(near, far, float(inner / max(outer - inner, inner / 2)))
