"""The spatial factors anywhere, by kriging from the nearest fitted locations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsf._core.runtime import chunks, remote
from nsf._core.space.field import Field, Marginals
from nsf._core.space.nearest import tree_of

_KRIGING_NEIGHBORS = 20  # two rings on a grid, which screen off the rest
_INTERPOLATION = ("matern32", 5.0, 1e-3)  # kernel, length scale and nugget that stand in for a kernel with no name


@dataclass(frozen=True)
class PosteriorField(Field):
    """Known at each point from the posterior of an observation there."""

    members: np.ndarray  # that observation, [U]

    def among(self, rows: np.ndarray) -> Self:
        return replace(self, members=rows[self.members])

    def _around_trend(self, points: np.ndarray, section: int, fitted: Marginals) -> Marginals:
        def known(at: np.ndarray) -> Marginals:
            mean, variance = (remote.taken(values[:, : len(self.amplitude)], self.members[at]) for values in fitted)
            return (mean - self.trend.at(self.points[at], section)).astype(np.float32), variance

        return _kriged(self, known, points, section)


@dataclass(frozen=True)
class KrigingField(Field):
    """With values of its own at each point."""

    residual: np.ndarray  # posterior mean less the trend, [U, T]
    variance: np.ndarray  # [U, T]

    _by_factor = (*Field._by_factor, "residual", "variance")

    def _around_trend(self, points: np.ndarray, section: int, fitted: Marginals) -> Marginals:
        def known(at: np.ndarray) -> Marginals:
            return remote.taken(self.residual, at), remote.taken(self.variance, at)

        return _kriged(self, known, points, section)


def _kriged(field: Field, known: Callable[[np.ndarray], Marginals], points: np.ndarray, section: int) -> Marginals:
    """`known` gives the residuals and the variances at some of the field's points."""
    first, last = field.edges[section : section + 2]
    tree = tree_of(field.points[first:last])
    residual, variance = np.empty((2, len(points), len(field.amplitude)), np.float32)

    def krige(rows: slice) -> None:
        distances, neighbors = tree.query(points[rows], range(1, min(_KRIGING_NEIGHBORS, tree.n) + 1))
        distinct, places = np.unique(neighbors, return_inverse=True)
        residuals, variances = (values[places.reshape(neighbors.shape)] for values in known(first + distinct))
        residual[rows], variance[rows] = residuals[:, 0], variances[:, 0]
        is_new = distances[:, 0] > 0  # a fitted location keeps its own value, nugget included
        new = rows.start + np.flatnonzero(is_new)
        weights, unexplained = _weights(field, points[new], tree.data, neighbors[is_new].astype(np.int32))
        residual[new] = np.einsum("nkt,nkt->nt", weights, residuals[is_new])
        # The errors at neighboring locations are taken to move together.
        inherited = np.einsum("nkt,nkt->nt", weights, np.sqrt(variances[is_new])) ** 2
        variance[new] = field.amplitude**2 * unexplained + inherited

    chunks.each(krige, len(points), chunks.ENTRIES // _KRIGING_NEIGHBORS**2)
    return residual, variance


def _weights(field: Field, points: np.ndarray, known: np.ndarray, neighbors: np.ndarray) -> tuple[np.ndarray, ...]:
    # numba is slow to import, and reading a stored fit does not need it.
    from nsf._core.methods.neighbors.vecchia import conditionals

    sizes = np.full(len(points), neighbors.shape[1], np.int32)
    kernel, parameters = field.kernel, np.array([field.length_scale, field.nugget])
    if not kernel:
        kernel, parameters[0], parameters[1] = _INTERPOLATION
    bundles = conditionals(points, known, neighbors, sizes, kernel, *parameters)
    weights, precision = (np.concatenate(a, -1)[..., : len(field.nugget)] for a in bundles)
    return weights, 1 / precision
