"""One tile's part of a fit. Its methods are the crew's visits and questions."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from nsf._core.methods.neighbors.laws import Laws
from nsf._core.methods.neighbors.pairs import Pairs, Probes
from nsf._core.methods.neighbors.priors import Nonspatial, Prior
from nsf._core.methods.neighbors.sites import Observations, Sites
from nsf._core.methods.neighbors.spatial import Spatial
from nsf._core.methods.start import Start
from nsf._core.model.definition import Model
from nsf._core.runtime import memory
from nsf._core.runtime.arrays import inverted, swap_columns
from nsf._core.runtime.lanes import aligned, width_for


@dataclass(frozen=True)
class Shard:
    """The observations of a tile and its halo, and their posterior."""

    model: Model
    observations: Observations
    priors: tuple[Prior, ...]  # one for each role that has factors, the spatial one first
    n_rows: int
    n_own: int  # they come first
    lean: bool  # whether it is one of several, which keep as little as they can between visits
    first: Start  # without its factors
    probes: Probes | None  # while factors may change roles
    stride: int  # between the rows that are watched for convergence
    order: np.ndarray | None = None  # where each owned row stands in the tile, if not in its own place
    seen_mean: np.ndarray | None = None  # by observation, until the next step; at first, the start before any averaging
    watched: np.ndarray | None = None  # their factors when the round began
    sites: Sites | None = None  # of this iteration
    seen_variance: np.ndarray | None = None  # by observation, until the next refresh; it outlasts a swap
    last_swap: int = -1

    def __copy__(self) -> Self:
        """With its own of the arrays that visits overwrite. Making those anew each time would fragment the heap."""
        return replace(self, priors=tuple(map(copy, self.priors)), observations=copy(self.observations))

    def __sizeof__(self) -> int:
        """By this a cluster decides whether to spill a shard to disk, or to move it to an idle worker."""
        return memory.size_of(self)

    def start(self) -> Start:
        """What the start said about the genes."""
        return self.first

    def constants(self) -> Any:
        return self.observations.constants()

    def passed(self, request: Any, *, refresh: bool) -> tuple[Self, tuple[Any, Any]]:
        """The pass over the data. It reports the likelihood's sums and, in a refresh, the nonspatial `Powers`."""
        mean, variance = self._mean(), self._variance()
        observations, sums = self.observations.passed(mean, variance, request, refresh=refresh)
        shard = replace(self, observations=observations, sites=None)
        if not self.lean:
            shard = replace(shard, seen_mean=mean, seen_variance=variance)
        if not refresh:
            return shard, (sums, None)
        powers = last.powers() if isinstance(last := self.priors[-1], Nonspatial) else None
        return replace(shard, watched=self._watched(mean)), (sums, powers)

    def scored(self, reply: Any, laws: Laws) -> tuple[Self, np.ndarray]:
        """The scores of the kernels on trial."""
        assert self._spatial is not None
        sites = self._sites(reply)
        return self if self.lean else replace(self, sites=sites), self._spatial.scores(sites, laws[Spatial.role])

    def refreshed(self, reply: Any, laws: Laws) -> tuple[Self, Any]:
        """With new variances, and the first prior's report. It keeps the sites, which went by the old ones."""
        sites = self._sites(reply)
        priors, reports = zip(*(prior.refreshed(sites, laws[prior.role]) for prior in self.priors), strict=True)
        return replace(self, priors=priors, sites=sites, seen_variance=None), reports[0]

    def stepped(self, reply: Any, laws: Laws, momentum: float) -> tuple[Self, float]:
        """At the end of an iteration, with the KL divergence."""
        sites = self._sites(reply)
        return self._done(), sum(prior.step(sites, laws[prior.role], momentum) for prior in self.priors)

    def renewed(self, reply: Any, laws: Laws, momentum: float) -> tuple[Self, tuple[Any, float]]:
        """Both in one visit, so that no sites wait in between. The new trend counts only from the next step."""
        shard, report = self.refreshed(reply, laws)
        shard, divergence = shard.stepped(reply, laws, momentum)
        return shard, (report, divergence)

    def turn(self) -> Pairs:
        """The watched factors, now and when the round began."""
        assert self.watched is not None
        return Pairs.of(self._watched(self._mean()), self.watched)

    def smoothness(self) -> Pairs:
        """The factors, and their means over the neighbors."""
        assert self.probes is not None
        return self.probes.pairs(np.exp(self._mean()[:, : self.model.n_factors]))

    def swapped(self, first: int, second: int, iteration: int) -> tuple[Self, None]:
        """With two factors in each other's places, unless it has done that already. All momentum is lost."""
        if self.last_swap == iteration:
            return self, None
        mean, variance = self._mean(), self._variance().copy()
        swap_columns(first, second, mean, variance)
        priors = tuple(prior.restarted(mean) for prior in self.priors)
        shard = replace(self._without_weights(priors), observations=self.observations.swapped(first, second))
        return replace(shard, seen_variance=variance, last_swap=iteration), None

    def lightened(self) -> tuple[Self, None]:
        """Without what the next round makes anew."""
        return replace(self._without_weights(self.priors), observations=self.observations.lightened()), None

    def at_observations(self, name: str) -> np.ndarray:
        """The "mean" or the "variance" at those that it owns, in the order of its tile."""
        values = self._mean() if name == "mean" else self._variance()
        return values[slice(None) if self.order is None else inverted(self.order), : self.model.n_factors]

    def locations(self) -> tuple[np.ndarray, np.ndarray]:
        """The points that it owns, and the first of each section among them."""
        assert self._spatial is not None
        space = self._spatial.space
        return np.delete(space.graph.points, space.halo, 0), space.edges - np.searchsorted(space.halo, space.edges)

    def at_locations(self, name: str, laws: Laws) -> np.ndarray:
        """The "residual" or the "variance" of the spatial factors at those points."""
        prior, every = self._spatial, np.arange(self.model.n_spatial)
        assert prior is not None
        values = prior.residual(laws[prior.role], every) if name == "residual" else prior.variance
        return np.delete(values[:, : len(every)], prior.space.halo, 0)

    def state(self) -> dict[str, np.ndarray]:
        """All that its next round depends on."""
        priors = {f"{prior.role}.{name}": array for prior in self.priors for name, array in prior.state().items()}
        return self.observations.state() | priors

    def restored(self, state: dict[str, np.ndarray]) -> Self:
        """At a `state`."""
        priors = tuple(p.restored({key.removeprefix(f"{p.role}."): state[key] for key in state}) for p in self.priors)
        return replace(self._done(), priors=priors, seen_variance=None, observations=self.observations.restored(state))

    @property
    def _spatial(self) -> Spatial | None:
        return first if isinstance(first := self.priors[0], Spatial) else None

    def _published(self, name: str) -> np.ndarray:
        """The means or variances of all factors by observation, [N, P]."""
        values = aligned(self.n_rows, width_for(self.model.n_factors), fill=0)
        for prior in self.priors:
            prior.publish(name, values)
        return values

    def _mean(self) -> np.ndarray:
        return self._published("mean") if self.seen_mean is None else self.seen_mean

    def _variance(self) -> np.ndarray:
        return self._published("variance") if self.seen_variance is None else self.seen_variance

    def _without_weights(self, priors: Sequence[Prior]) -> Self:
        return replace(self, priors=tuple(p.without_weights() if isinstance(p, Spatial) else p for p in priors))

    def _done(self) -> Self:
        return replace(self, observations=self.observations.done(), sites=None, seen_mean=None)

    def _watched(self, mean: np.ndarray) -> np.ndarray:
        mean = mean[: self.n_own : self.stride, : self.model.n_factors].astype(np.float64)
        return np.exp(mean) if self.model.nonnegative else mean

    def _sites(self, reply: Any) -> Sites:
        return self.sites or self.observations.sites(self._mean(), self._variance(), reply)
