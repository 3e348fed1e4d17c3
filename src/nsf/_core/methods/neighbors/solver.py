"""Coordinate ascent: the likelihood gives sites, and the priors turn them into a posterior.

The shards do all that concerns observations. The solver holds what they share, and moves it by the sums they report.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from nsf._core.methods import start
from nsf._core.methods.neighbors import gathering
from nsf._core.methods.neighbors.kernel_search import KernelSearch
from nsf._core.methods.neighbors.laws import Laws, NonspatialLaw, SpatialLaw
from nsf._core.methods.neighbors.likelihoods import COUNT_LIKELIHOODS, Gaussian
from nsf._core.methods.neighbors.pace import FREE, Pace
from nsf._core.methods.neighbors.shard import Shard
from nsf._core.methods.neighbors.sharding import Recipe, crew_of
from nsf._core.methods.neighbors.sites import Likelihood
from nsf._core.methods.neighbors.space import Space, boxes_of
from nsf._core.model.centered import center
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model, Reference
from nsf._core.model.fitted import Fit
from nsf._core.space.tiles import Tile, runs
from nsf.methods import Neighbors

_FIRST_PASSES, _FIRST_MOMENTUM, _MOMENTUM = 5, 0.8, 0.95
_WIDE_MOMENTUM = 0.7  # with more, a factor under the widest prior swings and never settles
_ROLE_ROUNDS, _ROLE_MARGIN = (3, 6, 9, 12, 18), 0.15


class NeighborsSolver:
    """The state of a fit by the neighbors method."""

    def __init__(
        self,
        data: Dataset,
        model: Model,
        method: Neighbors,
        reference: Reference | None,
        begin: start.Begin,
        *,
        tiles: list[Tile] | None = None,
        space: Space | None = None,
        pace: Pace = FREE,
        shallow: bool = False,
        sparse: bool = False,
        fetch: bool = True,
    ) -> None:
        """`begin` gives each shard its start. Without `tiles` there is one shard, and fits can share its `space`.

        `shallow` is that of `Counts`. With `sparse`, loadings that are within their noise go toward zero. Without
        `fetch`, the long arrays of the result stay where the shards are.
        """
        self.data, self.model, self.method, self.max_iter = data, model, method, method.max_iter
        n_rows = data.counts.shape[0]
        self.pace, self._tiles, self._fetch = pace, tiles or runs(n_rows, n_rows), fetch
        self._roles_are_open = reference is None and model.is_hybrid
        values = None if model.nonnegative else center(data, model, reference)
        self._boxes = boxes_of(data.locations) if model.n_spatial else np.empty(0)
        recipe = Recipe(
            model=model,
            n_neighbors=method.n_neighbors,
            pace=pace,
            begin=begin,
            n_rows=n_rows,
            n_shards=len(self._tiles),
            roles_are_open=self._roles_are_open,
            boxes=self._boxes,
            offsets=None if values is None else values.offsets,
            space=space,
            shallow=shallow,
            states=None if reference is None else reference.states,
        )
        self.crew, self._lean = crew_of(data, self._tiles, recipe), recipe.lean
        first = next(self.crew.map(Shard.start))
        self.likelihood: Likelihood = (
            COUNT_LIKELIHOODS[model.likelihood](data, first, reference, self.crew.sum(Shard.constants), sparse=sparse)
            if values is None
            else Gaussian(values, first, reference)
        )
        self._is_rare = np.zeros(model.n_factors, bool) if first.anchor is None else first.anchor.is_rare
        self.laws: Laws = {}
        if model.n_spatial:
            search = KernelSearch(data.locations, model, pace.stride)
            self.laws["spatial"] = SpatialLaw.first(search, self._boxes, model.n_spatial)
        if model.n_spatial < model.n_factors:
            self.laws["nonspatial"] = NonspatialLaw.standard(model.n_factors - model.n_spatial)
        self._widen()
        self.elbo: list[float] = []
        self.converged = False
        self._last_swap: Callable[[Shard], tuple[Shard, None]] | None = None

    def advance(self) -> None:
        """One round of passes."""
        pace, length = self.pace, self.pace.round_length
        n_rounds = len(self.elbo) // length
        search = n_rounds > 0 and (n_rounds <= pace.n_early or n_rounds % 2 == 0)
        if search or pace.rests:  # kernels or bundles will change, and old weights go before new ones come
            self.crew.update(Shard.lightened)
        self.crew.tidy()
        swapped = self._roles_are_open and n_rounds in _ROLE_ROUNDS and self._swap_roles()
        momentum = _MOMENTUM if len(self.elbo) > _FIRST_PASSES else _FIRST_MOMENTUM
        momentum = _WIDE_MOMENTUM if self._is_rare.any() or self.model.cell_types else momentum
        for index in range(length):
            # A refresh shifts the ELBO's approximate parts, so only a fall after it says that momentum overshot.
            overshot = index > 2 and self.elbo[-1] < self.elbo[-2]
            self._iterate(0.0 if overshot else momentum, refresh=index == 0, search=search and index == 0)
        if n_rounds > pace.n_early and not swapped:
            turn, n_passes = np.median(self.crew.sum(Shard.turn).turn()) / length, pace.n_compared * length
            gain = (self.elbo[-1] - self.elbo[-1 - n_passes]) / (n_passes * abs(self.elbo[-1]))
            # The shares of the states go on raising the ELBO long after their types have settled.
            self.converged = turn < self.method.tol and (self.model.cell_types or gain < self.method.tol / 50)

    def _follow(self, role: str, change: Callable[..., Any], *reports: Any) -> None:
        """Change the law of a role, if any factor has it."""
        if role in self.laws:
            self.laws = self.laws | {role: change(self.laws[role], *reports)}

    def _widen(self) -> None:
        """A rare factor's few observations hardly count in its variance, and a narrow prior would flatten them."""
        spatial, nonspatial = np.split(self._is_rare, [self.model.n_spatial])
        self._follow("spatial", SpatialLaw.widened, spatial)
        self._follow("nonspatial", NonspatialLaw.widened, nonspatial)

    def _swap_roles(self) -> bool:
        """Factors change after the start. If a nonspatial one has become far smoother than a spatial one, swap them."""
        n_spatial, smoothness = self.model.n_spatial, self.crew.sum(Shard.smoothness).slope()
        rough, smooth = int(smoothness[:n_spatial].argmin()), n_spatial + int(smoothness[n_spatial:].argmax())
        if smoothness[smooth] < smoothness[rough] + _ROLE_MARGIN:
            return False
        self._last_swap = partial(Shard.swapped, first=rough, second=smooth, iteration=len(self.elbo))
        self.likelihood.swap_factors(rough, smooth)
        self.crew.update(self._last_swap)
        return True

    def _iterate(self, momentum: float, *, refresh: bool, search: bool) -> None:
        sums, powers = self.crew.update(partial(Shard.passed, request=self.likelihood.request, refresh=refresh))
        reply, log_likelihood = self.likelihood.update(sums, momentum)
        if refresh:
            if self.model.nonnegative:
                self._follow("nonspatial", lambda _: NonspatialLaw.of(powers))
            if search:
                self._follow("spatial", lambda law: law.with_scores(self._visit(Shard.scored, reply)))
            if self.pace.rests:
                least_motion = self.method.tol**2 * reply.counts[: self.model.n_spatial]
                self._follow("spatial", partial(replace, least_motion=least_motion))
            self._widen()
        elbo = log_likelihood - self._step(reply, momentum, refresh=refresh)
        if not np.isfinite(elbo):
            raise FloatingPointError(
                "The fit diverged. Look for extreme counts or size factors, or try fewer factors or kernel='matern32'."
            )
        # In a refresh the likelihood saw the old variances and the priors the new, so their sum means nothing.
        self.elbo.append(self.elbo[-1] if refresh and self.elbo else elbo)

    def _step(self, reply: Any, momentum: float, *, refresh: bool) -> float:
        """Move the posterior. Returns the KL divergence before the move."""
        if refresh and self._lean:
            products, divergence = self._visit(Shard.renewed, reply, momentum=momentum)
            self._follow("spatial", SpatialLaw.with_products, products)
            return divergence
        if refresh:
            self._follow("spatial", SpatialLaw.with_products, self._visit(Shard.refreshed, reply))
        return self._visit(Shard.stepped, reply, momentum=momentum)

    def _visit(self, action: Any, reply: Any, **more: Any) -> Any:
        return self.crew.update(partial(action, reply=reply, laws=self.laws, **more))

    def state(self) -> Iterator[tuple[str, np.ndarray]]:
        """All that the next round depends on, a shard at a time."""
        yield "elbo", np.array(self.elbo)
        yield from ((label, getattr(part, name)) for label, part, name in self._shared())
        for index, state in enumerate(self.crew.map(Shard.state)):
            yield from ((f"{index}/{name}", array) for name, array in state.items())

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go back to a `state`, of which one shard's part is read at a time."""
        shards = [list(labels) for _, labels in groupby((k for k in state if "/" in k), lambda k: k.partition("/")[0])]
        if (len(shards), state["likelihood.loadings"].shape[1]) != (len(self._tiles), self.model.n_factors):
            raise ValueError("The checkpoint has other shards or factors than this run. Delete it to start anew.")
        self.elbo = state["elbo"].tolist()
        for label, part, name in self._shared():
            vars(part)[name] = state[label]
        self.crew.replace(partial(Shard.restored, state={k.partition("/")[2]: state[k] for k in own}) for own in shards)

    def _shared(self) -> list[tuple[str, Any, str]]:
        """The attributes of the likelihood and the laws that a checkpoint keeps, each with its label there."""
        parts: dict[str, Any] = {"likelihood": self.likelihood} | self.laws
        return [(f"{owner}.{name}", part, name) for owner, part in parts.items() for name in part.saved]

    def result(self) -> Fit:
        """The fit as it stands."""
        if self._last_swap is not None:  # Ctrl-C may have kept some shards from it
            self.crew.update(self._last_swap)
        crew, model, field = self.crew, self.model, None
        crew.update(Shard.lightened)
        crew.tidy()
        if model.n_spatial:
            field = gathering.field(crew, self.data.locations.frame, model, self.laws, self._boxes, fetch=self._fetch)
        return Fit(
            link=model.link,
            posterior=gathering.posterior(crew, self._tiles, model, fetch=self._fetch),
            loadings=self.likelihood.loadings,
            batch_terms=self.likelihood.batch_terms,
            dispersion=self.likelihood.dispersion,
            field=field,
            elbo=np.array(self.elbo),
            converged=bool(self.converged),
        )
