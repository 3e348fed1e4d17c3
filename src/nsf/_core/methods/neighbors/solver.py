"""Coordinate ascent: the likelihood gives sites, and the priors turn them into a posterior.

The shards do all that concerns observations, a round at a time. The solver holds what they share, and moves it by their
sums.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import groupby

import numpy as np

from nsf._core.methods.neighbors.field import PosteriorField
from nsf._core.methods.neighbors.hyperparameters import Hyperparameters, parameters
from nsf._core.methods.neighbors.likelihoods import COUNT_LIKELIHOODS, Gaussian, Likelihood
from nsf._core.methods.neighbors.shard import Round, Shard
from nsf._core.methods.neighbors.sharding import Builder, tiles_of
from nsf._core.methods.neighbors.space import Space, boxes_of
from nsf._core.methods.start import Start
from nsf._core.methods.training import Effort
from nsf._core.model.centered import center
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.model.fitted import Fit, Posterior
from nsf._core.model.sampling import SMALL
from nsf._core.space.field import Trend

_MOMENTUM = 0.95  # factors that overlap trade counts slowly, and always in one direction
_CAUTIOUS_MOMENTUM = 0.7  # with more, a factor under the widest prior swings, and so do shards that see no ELBO


class NeighborsSolver:
    """The state of a fit by the neighbors method."""

    def __init__(
        self, data: Dataset, model: Model, start: Start, effort: Effort, space: Space | None = None, fetch: bool = True
    ) -> None:
        """Fits in one shard can share its `space`. Without `fetch`, the result's long arrays stay with the shards."""
        self.data, self.model, self.effort, self.max_iter, self._fetch = data, model, effort, effort.max_iter, fetch
        values = None if model.nonnegative else center(data, model)
        self._tiles = tiles_of(data, model, by_block=effort.by_block)
        self._boxes = boxes_of(data.locations) if model.n_spatial else None
        builder = Builder(model, start, effort, self._boxes, None if values is None else values.offsets)
        self.data.give_back()
        self.shards = builder.shards(data, self._tiles, space)
        constants, moments = self.shards.sum(Shard.constants)
        self.prior = Hyperparameters.first(data, model).at_start(moments[0] / len(data.batches), start.kernels)
        self._center(moments[:, model.n_spatial : model.n_factors])
        self.likelihood: Likelihood = (
            COUNT_LIKELIHOODS[model.likelihood](data, model, start, effort, constants)
            if values is None
            else Gaussian(values, model, start)
        )
        self.elbo: list[float] = []
        self.converged = False

    def advance(self) -> None:
        """A round. The kernels move after each early one and, if the fit takes long, after every other."""
        length, n_early, is_alone = self.effort.round_length, self.effort.n_early, len(self._tiles) == 1
        number = len(self.elbo) // length
        before = self._sampled_factors() if number > max(n_early, 1) else None  # the variances need three rounds
        is_bold = is_alone and not any(factor.is_wide for factor in self.model.factors)
        momentum = _MOMENTUM if is_bold else _CAUTIOUS_MOMENTUM
        tries_kernels = bool(self.prior.is_free.any()) and (number < n_early or (number > 3 and number % 2 == 1))
        renews_purity = length > 1 or number % Effort().round_length == 0  # that takes a third of a pass
        plan = Round(self.likelihood, self.prior, length, momentum, renews_purity, tries_kernels, is_alone)
        outcome = self.shards.update(partial(Shard.advanced, plan=plan))
        # As a round begins, the likelihood sees the old variances and the priors the new, so their sum means nothing.
        if is_alone:
            self.likelihood, elbo = outcome.genes, [*(self.elbo[-1:] or outcome.elbo[:1]), *outcome.elbo[1:]]
        else:
            elbo = [self.likelihood.update(outcome.genes, momentum, is_late=True) + outcome.elbo[-1]] * length
        if not np.isfinite(elbo).all():
            raise FloatingPointError(
                "The fit diverged. Look for extreme counts or size factors, or try fewer factors or kernel='matern32'."
            )
        self.elbo += elbo
        self._center(outcome.moments)
        if outcome.scores is not None:
            self.prior = self.prior.with_scores(outcome.scores, self.effort.stride)
        if outcome.products is not None:
            self.prior = self.prior.with_products(outcome.products)
        if before is not None:
            turns = np.linalg.norm(self._sampled_factors() - before, axis=0)
            self.converged = np.median(turns) / length < self.effort.tol

    def _center(self, moments: np.ndarray) -> None:
        """The priors of the nonspatial factors. Real ones stay N(0, 1)."""
        if self.model.nonnegative:
            self.prior = self.prior.with_moments(*moments / len(self.data.batches))

    def _sampled_factors(self) -> np.ndarray:
        """At some rows, as centered unit vectors, whose distances tell their angles. Flat ones are shorter."""
        means = self.shards.sum(partial(Shard.sampled_means, stride=len(self.data.batches) // SMALL.rows + 1))
        factors = np.vstack(means, dtype=np.float64)[:, : self.model.n_factors]
        factors = np.exp(factors) if self.model.nonnegative else factors
        centered = factors - factors.mean(0)
        return centered / (np.linalg.norm(centered, axis=0) + 0.01 * np.linalg.norm(factors, axis=0) + 1e-30)

    def summed(self, function: Callable[..., np.ndarray]) -> np.ndarray:
        """`Shard.summed` over all rows, which stay where they are."""
        return self.shards.sum(partial(Shard.summed, function=function, n_factors=self.model.n_factors))

    def state(self) -> Iterator[tuple[str, np.ndarray]]:
        """All that the next round depends on, a shard at a time."""
        yield "elbo", np.array(self.elbo)
        yield from self.prior._asdict().items()
        yield from ((name, getattr(self.likelihood, name)) for name in self.likelihood.saved)
        for index, state in enumerate(self.shards.map(Shard.state)):
            yield from ((f"{index}/{name}", array) for name, array in state.items())

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go back to a `state`, of which one shard's part is read at a time."""
        shards = [list(labels) for _, labels in groupby((k for k in state if "/" in k), lambda k: k.partition("/")[0])]
        if (len(shards), state["loadings"].shape[1]) != (len(self._tiles), self.model.n_factors):
            raise ValueError("The checkpoint has other shards or factors than this run. Delete it to start anew.")
        self.elbo, self.prior = state["elbo"].tolist(), Hyperparameters(*(state[name] for name in self.prior._fields))
        for name in self.likelihood.saved:
            setattr(self.likelihood, name, state[name])
        own_states = ({label.partition("/")[2]: state[label] for label in labels} for labels in shards)
        self.shards.replace(partial(Shard.restored, state=own) for own in own_states)

    def result(self) -> Fit:
        """The fit as it stands, which ends it. Each observation and location is taken from the shard that owns it."""
        self.shards.update(Shard.lightened)
        self.data.give_back()
        n_factors, places = self.model.n_factors, [tile.own for tile in self._tiles]
        gather = partial(self.shards.gather, places=places, width=n_factors, fetch=self._fetch)
        at_observations = partial(Shard.at_observations, n_factors=n_factors)
        posterior = Posterior(*(gather(partial(at_observations, name=name)) for name in ("mean", "variance")))
        return Fit(
            link=self.model.link,
            posterior=posterior,
            loadings=self.likelihood.loadings,
            batch_terms=self.likelihood.batch_terms,
            dispersion=self.likelihood.dispersion,
            field=None if self._boxes is None else self._field(self._boxes),
            elbo=np.array(self.elbo),
            converged=bool(self.converged),
        )

    def _field(self, boxes: np.ndarray) -> PosteriorField:
        """Its points are by section, and in each by shard."""
        prior, (points, edges, members) = self.prior, zip(*self.shards.sum(Shard.locations), strict=True)
        order = np.argsort(np.concatenate([np.arange(len(boxes)).repeat(np.diff(own)) for own in edges]), kind="stable")
        return PosteriorField(
            self.data.locations.frame,
            Trend(boxes, prior.trends),
            np.concatenate(points)[order],
            np.sum(edges, 0),
            self.model.kernel,
            *parameters(prior.kernels[:, : prior.n_spatial]),
            np.concatenate([tile.own[own] for tile, own in zip(self._tiles, members, strict=True)])[order],
        )
