"""One tile's part of a fit. The executor maps its methods over all shards."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from nsf._core.counts.logarithm import ONE
from nsf._core.methods.neighbors.hyperparameters import Hyperparameters
from nsf._core.methods.neighbors.latent import Latent, Nonspatial
from nsf._core.methods.neighbors.likelihoods import Likelihood
from nsf._core.methods.neighbors.observations import Observations, ObservedCounts
from nsf._core.methods.neighbors.space import Space
from nsf._core.methods.neighbors.spatial import Spatial
from nsf._core.methods.neighbors.vecchia import dot
from nsf._core.runtime import memory
from nsf._core.runtime.arrays import inverted


class Round(NamedTuple):
    """Iterations that share their priors and variances."""

    likelihood: Likelihood
    prior: Hyperparameters
    length: int
    momentum: float
    renews_purity: bool
    tries_kernels: bool
    is_alone: bool  # whether the shard has all rows, and so moves the genes itself in each iteration


class Outcome(NamedTuple):
    """Of a round. Those of several shards add up."""

    genes: Any  # the sums of the last pass or, from a shard that is alone, its likelihood
    elbo: np.ndarray  # of each iteration if it is alone; else the last one has the priors' part
    moments: np.ndarray  # of the nonspatial factors
    scores: np.ndarray | None  # of the kernels on trial
    products: np.ndarray | None  # for the trends


@dataclass(frozen=True)
class Shard:
    """The observations of a tile and then of its halo, and their posterior. It keeps nothing that a round can make."""

    observations: Observations
    latent: Latent
    space: Space | None
    order: np.ndarray | None = None  # where each owned row stands in the tile, if not in its own place

    def __sizeof__(self) -> int:
        """By this a cluster decides whether to move a shard to disk, or to an idle worker."""
        return memory.size_of(self)

    def constants(self) -> tuple[Any, np.ndarray]:
        """The likelihood's sums that never change; and Σ m and Σ m² over the owned rows, [2, P]."""
        mean = self.latent.mean[: self.observations.n_own]
        return self.observations.constants(), np.array([dot(mean, ONE), dot(mean, mean)])

    def advanced(self, plan: Round) -> tuple[Self, Outcome]:
        """After a round, in each iteration of which it divides the counts among the factors and moves those.

        This shard stays as it is, since a task may run twice or be interrupted.
        """
        observations, latent, likelihood = self.observations.for_round(), self.latent.copy(), copy(plan.likelihood)
        elbo, spatial, scores = np.zeros(plan.length), None, None
        nonspatial = Nonspatial(plan.prior, observations.n_own)
        for index in range(plan.length):
            is_first, is_last = index == 0, index == plan.length - 1
            # New variances shift the ELBO's approximate parts, so only a later fall says that momentum overshot.
            momentum = 0.0 if plan.is_alone and index > 2 and elbo[index - 1] < elbo[index - 2] else plan.momentum
            sums, sites_of = observations.passed(
                latent, likelihood.request, renew=is_first and plan.renews_purity, summed=plan.is_alone or is_last
            )
            if plan.is_alone:
                elbo[index] = likelihood.update(sums, momentum)
            sites = sites_of(likelihood.terms, is_first or (is_last and plan.tries_kernels))
            if is_first:
                spatial = self.space and Spatial.renewed(self.space, plan.prior, latent, sites)
            if spatial and is_last and plan.tries_kernels:
                scores = spatial.scores(latent, sites)
            elbo[index] -= nonspatial.step(latent, sites, renew=is_first)
            elbo[index] -= spatial.step(latent, sites, owned=is_last) if spatial else 0
            latent.move(sites.gradient, momentum)
        products = spatial.products(latent) if spatial else None
        outcome = Outcome(likelihood if plan.is_alone else sums, elbo, nonspatial.moments(), scores, products)
        return replace(self, observations=self.observations.restored(observations.state()), latent=latent), outcome

    def lightened(self) -> tuple[Self, None]:
        """With only what the result needs. No round can follow."""
        return replace(self, observations=None, latent=self.latent._replace(settled=self.latent.mean)), None  # type: ignore[arg-type]

    def summed(self, function: Callable[..., np.ndarray], n_factors: int) -> np.ndarray:
        """Of `function(block, E e^f, batches, size factors)` over the blocks of the counts that it owns."""
        counts, (mean, _, variance) = self.observations, self.latent
        assert isinstance(counts, ObservedCounts)

        def factors(rows: slice) -> np.ndarray:
            return np.exp(mean[rows] + variance[rows] / 2)[:, :n_factors]

        return counts.own.sum(function, factors, counts.batches, counts.size_factors)

    def sampled_means(self, stride: int) -> list[np.ndarray]:
        """At every `stride`-th owned row. Lists add up to one that has those of all shards."""
        return [self.latent.mean[: self.observations.n_own : stride].copy()]

    def at_observations(self, name: str, n_factors: int) -> np.ndarray:
        """The "mean" or the "variance" at those that it owns, in the order of its tile."""
        return getattr(self.latent, name)[slice(None) if self.order is None else inverted(self.order), :n_factors]

    def locations(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """In a list: its own points, the first of each section, and where a row at each stands in the tile."""
        space = self.space
        assert space is not None
        members, edges = space.members[space.is_owned], np.append(0, np.cumsum(space.is_owned))[space.edges]
        return [(space.graph.points[space.is_owned], edges, members if self.order is None else self.order[members])]

    def state(self) -> dict[str, np.ndarray]:
        """All that its next round depends on."""
        return self.observations.state() | self.latent._asdict()

    def restored(self, state: dict[str, np.ndarray]) -> Self:
        """At a `state`."""
        latent = Latent._make(state[name] for name in Latent._fields)
        return replace(self, observations=self.observations.restored(state), latent=latent)
