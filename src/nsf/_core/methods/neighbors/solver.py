"""Coordinate ascent: the likelihood gives sites, and the priors turn them into a posterior."""

import numpy as np

from nsf._core.methods import start
from nsf._core.methods.neighbors.field import KrigingField
from nsf._core.methods.neighbors.likelihoods import COUNT_LIKELIHOODS, Gaussian
from nsf._core.methods.neighbors.priors import Nonspatial, Prior, Space, Spatial
from nsf._core.methods.neighbors.sites import Likelihood
from nsf._core.model.centered import center
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model, Reference
from nsf._core.model.fitted import Fit, Posterior
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import swap_columns
from nsf._core.runtime.lanes import WIDTH, padded
from nsf._core.space.trend import Trend
from nsf.methods import Neighbors

_ROUND = 5  # passes that share their variances and kernels
_FIRST_MOMENTUM, _MOMENTUM = 0.8, 0.95
_WATCHED_ROWS = 10_000
_ROLE_ROUNDS, _ROLE_MARGIN = (3, 6, 9, 12, 18), 0.15
_EARLY_ROUNDS = 6  # the kernels move in each of these, then in every other round


class NeighborsSolver:
    """The state of a fit by the neighbors method."""

    def __init__(
        self,
        data: Dataset,
        model: Model,
        method: Neighbors,
        seed: int,
        reference: Reference | None,
        *,
        first: start.Start | None = None,
        space: Space | None = None,
        round_length: int = _ROUND,
    ) -> None:
        """`first` replaces the usual start of a nonnegative model, and `space` lets fits share their graph.

        Longer rounds are cheaper and rougher.
        """
        self.data, self.model, self.method, self.max_iter = data, model, method, method.max_iter
        self._round = round_length
        self._roles_are_open = reference is None and 0 < model.n_spatial < model.n_factors
        self.likelihood: Likelihood
        if model.nonnegative:
            first = first or start.nonnegative(data, model, method.n_starts, seed, reference)
            self.likelihood = COUNT_LIKELIHOODS[model.likelihood](data, first, reference)
        else:
            values = center(data, model, reference)
            first = start.real_valued(values, model, seed, reference)
            self.likelihood = Gaussian(values, first, reference)
        self.spatial: list[Spatial] = []
        if model.n_spatial:
            space = space or Space.of(data.locations, method.n_neighbors, model)
            self.spatial = [Spatial(columns, first.mean, space) for columns in _groups(0, model.n_spatial)]
        others = _groups(model.n_spatial, model.n_factors)
        self.priors: list[Prior] = [
            *self.spatial,
            *(Nonspatial(c, first.mean, learn=model.nonnegative) for c in others),
        ]
        self.mean = padded(first.mean)
        self.variance = np.zeros_like(self.mean)
        self.elbo: list[float] = []
        self.converged = False

    def advance(self) -> None:
        """One round of passes."""
        n_rounds = len(self.elbo) // self._round
        search = n_rounds > 0 and (n_rounds <= _EARLY_ROUNDS or n_rounds % 2 == 0)
        swapped = self._roles_are_open and n_rounds in _ROLE_ROUNDS and self._swap_roles()
        momentum, before = _MOMENTUM if len(self.elbo) > _ROUND else _FIRST_MOMENTUM, self._directions()
        for index in range(self._round):
            # A refresh shifts the ELBO's approximate parts, so only a fall after it says that momentum overshot.
            overshot = index > 2 and self.elbo[-1] < self.elbo[-2]
            self._iterate(0.0 if overshot else momentum, refresh=index == 0, search=search and index == 0)
        if n_rounds > _EARLY_ROUNDS and not swapped:
            turn = np.median(np.linalg.norm(self._directions() - before, axis=0)) / self._round
            gain = (self.elbo[-1] - self.elbo[-1 - 2 * self._round]) / (2 * self._round * abs(self.elbo[-1]))
            self.converged = turn < self.method.tol and gain < self.method.tol / 50

    def _swap_roles(self) -> bool:
        """Factors change after the start. If a nonspatial one has become far smoother than a spatial one, swap them."""
        n_spatial = self.model.n_spatial
        smoothness = self.data.locations.morans_i(np.exp(self.mean[:, : self.model.n_factors]))
        rough, smooth = int(smoothness[:n_spatial].argmin()), n_spatial + int(smoothness[n_spatial:].argmax())
        if smoothness[smooth] < smoothness[rough] + _ROLE_MARGIN:
            return False
        self.likelihood.swap_factors(rough, smooth)
        swap_columns(rough, smooth, self.mean, self.variance)
        for prior in self.priors:
            prior.restart(self.mean)
            prior.publish(self.mean, None)
        return True

    def _iterate(self, momentum: float, *, refresh: bool, search: bool) -> None:
        sites, log_likelihood = self.likelihood.step(self.mean, self.variance, momentum, refresh=refresh)

        def step(prior: Prior) -> float:
            kl = prior.step(sites, momentum, refresh=refresh, search=search)
            prior.publish(self.mean, self.variance if refresh else None)
            return kl

        elbo = log_likelihood - sum(threads.run(step, self.priors))
        if not np.isfinite(elbo):
            raise FloatingPointError(
                "The fit diverged. Look for extreme counts or size factors, or try fewer factors or kernel='matern32'."
            )
        # In a refresh the likelihood saw the old variances and the priors the new, so their sum means nothing.
        self.elbo.append(self.elbo[-1] if refresh and self.elbo else elbo)

    def _directions(self) -> np.ndarray:
        """Each factor as a centered unit vector, so that the angle between two of them tells their correlation."""
        mean = self.mean[:: len(self.mean) // _WATCHED_ROWS + 1, : self.model.n_factors].astype(np.float64)
        factors = np.exp(mean) if self.model.nonnegative else mean
        centered = factors - factors.mean(0)
        return centered / (np.linalg.norm(centered, axis=0) + 0.01 * np.linalg.norm(factors, axis=0) + 1e-30)

    @property
    def _parts(self) -> list[Likelihood | Prior]:
        return [self.likelihood, *self.priors]

    def state(self) -> dict[str, np.ndarray]:
        """All that the next round depends on."""
        parts = enumerate(self._parts)
        return {"elbo": np.array(self.elbo)} | {f"{i}.{name}": getattr(p, name) for i, p in parts for name in p.saved}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Go back to a `state`."""
        self.elbo = state["elbo"].tolist()
        for i, part in enumerate(self._parts):
            for name in part.saved:
                setattr(part, name, state[f"{i}.{name}"])
        for prior in self.priors:
            prior.publish(self.mean, self.variance)

    def result(self) -> Fit:
        """The fit as it stands."""
        used = slice(self.model.n_factors)
        return Fit(
            link=self.model.link,
            posterior=Posterior(self.mean[:, used].copy(), self.variance[:, used].copy()),
            loadings=self.likelihood.loadings,
            batch_terms=self.likelihood.batch_terms,
            dispersion=self.likelihood.dispersion,
            field=self._field() if self.spatial else None,
            elbo=np.array(self.elbo),
            converged=bool(self.converged),
        )

    def _field(self) -> KrigingField:
        def joined(groups: list[np.ndarray]) -> np.ndarray:
            return np.concatenate(groups, -1)[..., : self.model.n_spatial]

        space = self.spatial[0].space
        length_scale, amplitude, nugget = np.exp(joined([prior.log_kernel for prior in self.spatial]))
        return KrigingField(
            frame=space.locations.frame,
            trend=Trend(space.boxes, joined([prior.coefficients for prior in self.spatial])),
            points=space.graph.points,
            edges=space.locations.edges,
            kernel=self.model.kernel,
            length_scale=length_scale,
            amplitude=amplitude,
            nugget=nugget,
            residual=joined([prior.mean - prior.trend() for prior in self.spatial]),
            variance=joined([prior.variance for prior in self.spatial]),
        )


def _groups(start: int, stop: int) -> list[slice]:
    return [slice(first, min(first + WIDTH, stop)) for first in range(start, stop, WIDTH)]
