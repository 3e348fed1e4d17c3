"""The spatial factors anywhere, by kriging from the nearest fitted locations."""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from nsf._core.model.fitted import Posterior
from nsf._core.runtime import chunks, remote
from nsf._core.runtime.arrays import runs_of
from nsf._core.space.field import Field, Trend
from nsf._core.space.nearest import tree_of

_KRIGING_NEIGHBORS = 20  # two rings on a grid, which screen off the rest
_INTERPOLATION = ("matern32", 5.0, 1e-3)  # kernel, length scale and nugget that stand in for a kernel with no name


@dataclass(frozen=True)
class KrigingField(Field):
    """Known at every fitted location, and kriged from the nearest ones elsewhere."""

    residual: np.ndarray  # posterior mean less the trend, [U, T]
    variance: np.ndarray  # [U, T]

    _by_factor = (*Field._by_factor, "residual", "variance")

    def _around_trend(self, points: np.ndarray, own: slice) -> tuple[np.ndarray, np.ndarray]:
        tree = tree_of(self.points[own])
        residual, variance = np.empty((2, len(points), len(self.amplitude)), self.residual.dtype)

        def krige(rows: slice) -> None:
            distances, neighbors = tree.query(points[rows], range(1, min(_KRIGING_NEIGHBORS, tree.n) + 1))
            residuals, variances = (remote.taken(a, own.start + neighbors) for a in (self.residual, self.variance))
            residual[rows], variance[rows] = residuals[:, 0], variances[:, 0]
            is_new = distances[:, 0] > 0  # a fitted location keeps its own value, nugget included
            new = rows.start + np.flatnonzero(is_new)
            weights, unexplained = self._weights(points[new], tree.data, neighbors[is_new].astype(np.int32))
            residual[new] = np.einsum("nkt,nkt->nt", weights, residuals[is_new])
            # The errors at neighboring locations are taken to move together.
            inherited = np.einsum("nkt,nkt->nt", weights, np.sqrt(variances[is_new])) ** 2
            variance[new] = self.amplitude**2 * unexplained + inherited

        chunks.each(krige, len(points), chunks.ENTRIES // _KRIGING_NEIGHBORS**2)
        return residual, variance

    def _weights(self, points: np.ndarray, known: np.ndarray, neighbors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # numba is slow to import, and reading a stored fit does not need it.
        from nsf._core.methods.neighbors.vecchia import conditionals

        sizes = np.full(len(points), neighbors.shape[1], np.int32)
        kernel, parameters = self.kernel, np.array([self.length_scale, self.nugget])
        if not kernel:
            kernel, parameters[0], parameters[1] = _INTERPOLATION
        bundles = conditionals(points, known, neighbors, sizes, kernel, *parameters)
        weights, precision = (np.concatenate(a, -1)[..., : len(self.nugget)] for a in bundles)
        return weights, 1 / precision


@dataclass(frozen=True)
class PosteriorField(Field):
    """A solver's. It becomes a `KrigingField` as it is ordered, so that those long arrays are made only once."""

    posterior: Posterior
    members: np.ndarray  # an observation at each point

    def reordered(self, order: np.ndarray) -> KrigingField:  # type: ignore[override]
        shared = Field(*(getattr(self, each.name) for each in fields(Field))).reordered(order)
        sections = np.arange(len(self.edges) - 1, dtype=np.int32).repeat(np.diff(self.edges))
        residual = remote.mapped(
            partial(_less_trend, shared.trend),
            remote.selected(self.posterior.mean, self.members, order),
            self.points,
            sections,
            dtype=np.float32,
        )
        variance = remote.selected(self.posterior.variance, self.members, order)
        return KrigingField(**vars(shared), residual=residual, variance=variance)

    def _around_trend(self, points: np.ndarray, own: slice) -> tuple[np.ndarray, np.ndarray]:
        return self.reordered(np.arange(len(self.amplitude)))._around_trend(points, own)


def _less_trend(trend: Trend, mean: np.ndarray, points: np.ndarray, sections: np.ndarray) -> np.ndarray:
    trends = [trend.at(points[run], sections[run.start]) for run in runs_of(sections)]
    return (mean - np.concatenate(trends)).astype(np.float32)
