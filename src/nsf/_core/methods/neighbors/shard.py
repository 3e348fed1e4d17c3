"""One tile's part of a fit. The executor maps its methods over all shards."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from nsf._core.methods.neighbors.hyperparameters import Hyperparameters
from nsf._core.methods.neighbors.latent import Nonspatial, Sites, distribute
from nsf._core.methods.neighbors.observations import Observations
from nsf._core.methods.neighbors.spatial import Spatial
from nsf._core.runtime import memory
from nsf._core.runtime.arrays import inverted
from nsf._core.runtime.lanes import aligned, width_for


@dataclass(frozen=True)
class Shard:
    """The observations of a tile and then of its halo, and their posterior. It keeps nothing that it can make again."""

    observations: Observations
    spatial: Spatial | None
    nonspatial: Nonspatial
    order: np.ndarray | None = None  # where each owned row stands in the tile, if not in its own place

    def __copy__(self) -> Self:
        """With its own of the arrays that updates overwrite. Making those anew each time would fragment the heap."""
        return replace(self, **{name: copy(part) for name, part in self._parts.items()})

    def __sizeof__(self) -> int:
        """By this a cluster decides whether to move a shard to disk, or to an idle worker."""
        return memory.size_of(self)

    def constants(self) -> Any:
        """The likelihood's sums that never change."""
        return self.observations.constants()

    def passed(self, request: Any, *, renew: bool) -> tuple[Self, tuple[Any, Any]]:
        """The pass over the data, with the likelihood's sums and, as a round begins, the nonspatial moments."""
        shard = self._without_weights() if renew else self  # old ones go before new ones come
        observations, sums = self.observations.passed(self._all("mean"), self._all("variance"), request, renew=renew)
        return replace(shard, observations=observations), (sums, self.nonspatial.moments() if renew else None)

    def scores(self, terms: Any, prior: Hyperparameters) -> np.ndarray:
        """Of the kernels on trial."""
        return self._spatial.scores(self._sites(terms, renew=True), prior)

    def renewed(
        self, terms: Any, prior: Hyperparameters, momentum: float, least_motion: np.ndarray
    ) -> tuple[Self, tuple[np.ndarray | None, float]]:
        """`stepped`, after new variances. It also gives the products for the trends."""
        sites = self._sites(terms, renew=True)
        spatial, products = self.spatial.renewed(sites, prior, least_motion) if self.spatial else (None, None)
        shard = replace(self, spatial=spatial, nonspatial=self.nonspatial.renewed(sites, prior))
        return shard, (products, shard._step(sites, prior, momentum))

    def stepped(self, terms: Any, prior: Hyperparameters, momentum: float) -> tuple[Self, float]:
        """After a Newton step on the means, with the KL divergence before it."""
        return self, self._step(self._sites(terms, renew=False), prior, momentum)

    def lightened(self) -> tuple[Self, None]:
        """Without what the next round makes anew."""
        return replace(self._without_weights(), observations=self.observations.lightened()), None

    def sampled_means(self, stride: int) -> list[np.ndarray]:
        """At every `stride`-th owned row. Lists add up to one that has those of all shards."""
        return [self._all("mean")[: self.nonspatial.n_own : stride].copy()]

    def at_observations(self, name: str, n_factors: int) -> np.ndarray:
        """The "mean" or the "variance" at those that it owns, in the order of its tile."""
        return self._all(name)[slice(None) if self.order is None else inverted(self.order), :n_factors]

    def locations(self) -> tuple[np.ndarray, np.ndarray]:
        """The points that it owns, and the first of each section among them."""
        space = self._spatial.space
        return np.delete(space.graph.points, space.halo, 0), space.edges - np.searchsorted(space.halo, space.edges)

    def at_locations(self, name: str, prior: Hyperparameters) -> np.ndarray:
        """The "residual" or the "variance" of the spatial factors at those points."""
        spatial = self._spatial
        values = spatial.residual(prior, np.arange(prior.n_spatial)) if name == "residual" else spatial.variance
        return np.delete(values[:, : prior.n_spatial], spatial.space.halo, 0)

    def state(self) -> dict[str, np.ndarray]:
        """All that its next round depends on."""
        return {f"{owner}.{name}": array for owner, part in self._parts.items() for name, array in part.state().items()}

    def restored(self, state: dict[str, np.ndarray]) -> Self:
        """At a `state`."""
        own = {owner: {name.removeprefix(f"{owner}."): state[name] for name in state} for owner in self._parts}
        return replace(self, **{owner: part.restored(own[owner]) for owner, part in self._parts.items()})

    @property
    def _parts(self) -> dict[str, Any]:
        return {name: part for name in ("observations", "spatial", "nonspatial") if (part := getattr(self, name))}

    @property
    def _spatial(self) -> Spatial:
        assert self.spatial is not None
        return self.spatial

    def _without_weights(self) -> Self:
        """They are the largest arrays of a fit."""
        return replace(self, spatial=self.spatial and replace(self.spatial, bundles=()))

    def _all(self, name: str) -> np.ndarray:
        """The means or variances of all factors by observation, [N, P]."""
        own, n_spatial = getattr(self.nonspatial, name), self.spatial.mean.shape[1] if self.spatial else 0
        distribute(own, None, values := aligned(len(own), width_for(n_spatial + own.shape[1]), fill=0), n_spatial)
        if self.spatial:
            distribute(getattr(self.spatial, name), self.spatial.space.rows, values, 0)
        return values

    def _sites(self, terms: Any, *, renew: bool) -> Sites:
        return self.observations.sites(self._all("mean"), self._all("variance"), terms, renew=renew)

    def _step(self, sites: Sites, prior: Hyperparameters, momentum: float) -> float:
        return sum(part.step(sites, prior, momentum) for part in (self.spatial, self.nonspatial) if part)
