"""The half of each likelihood that all shards share. It updates what belongs to the genes, from the shards' sums."""

import math
from typing import Any, Protocol

import numpy as np

from nsf._core.counts.negative_binomial import FIRST_SHAPE, Tally
from nsf._core.methods.neighbors.observations import CountSums, CountTerms, GaussianTerms
from nsf._core.methods.start import Start
from nsf._core.methods.training import Effort
from nsf._core.model import batch_effects
from nsf._core.model.centered import Centered
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.model.expectation import Expectation
from nsf._core.model.loadings import updated


class Likelihood(Protocol):
    """Its arrays are its whole state, which a checkpoint keeps by the names in `saved`."""

    loadings: np.ndarray  # [J, L]
    batch_terms: np.ndarray  # [B, J]
    dispersion: np.ndarray  # [J]
    saved: tuple[str, ...]

    @property
    def request(self) -> Any:
        """What the observations need for their pass."""

    @property
    def terms(self) -> Any:
        """What they need for their sites."""

    def update(self, sums: Any, momentum: float, *, is_late: bool = False) -> float:
        """Follow the sums of a pass, with new arrays. Returns the expected log likelihood.

        If it `is_late`, the factors have already moved by that pass.
        """


class Poisson:
    """y ~ Poisson(ν β e^f Wᵀ).

    To second order in the variances, with λ = exp(m + (1 − r) v/2) Wᵀ,

        E log p(y) = Σ_{y>0} y log(ν β λ) − Σ ν β exp(m + v/2) Wᵀ − Σ log y!.

    The purity r = Σ_j y π² / Σ_j y π, for a factor's share π of λ, tells how far its counts are its own. r = 1 gives
    Jensen's lower bound, which overrates what the data say about overlapping factors and drains the uncertain ones.

    Where a factor is absent, the data do not say how far its logarithm falls. A weak prior ε Σ_i log(e^f / mean e^f)
    holds it up, like ε more counts of each factor in each observation.
    """

    saved: tuple[str, ...] = ("loadings", "settled", "batch_terms", "dispersion", "level")

    def __init__(self, data: Dataset, model: Model, start: Start, effort: Effort, constants: tuple[float, Any]) -> None:
        self.model, self.batch_terms = model, start.batch_terms
        self.loadings = self.settled = start.loadings  # with the momentum, and without
        self.dispersion = np.full(len(start.loadings), np.inf)
        self.level = np.full(model.n_factors, start.level)  # the mean of what stands for e^f
        self._pseudocounts = np.array([factor.pseudocount for factor in model.factors])
        self._learns_effects = (data.n_batches > 1 or model.is_new_batch) and not effort.holds_effects
        self._n_rows, self._observed = data.counts.shape[0], data.totals.by_batch_and_gene
        self._constant = data.totals.by_observation @ np.log(data.size_factors) - constants[0]

    @property
    def request(self) -> tuple[Expectation, np.ndarray]:
        return Expectation(self.loadings, self.batch_terms), self.dispersion

    @property
    def terms(self) -> CountTerms:
        return CountTerms(Expectation(self.settled, self.batch_terms).factor_exposure(), self.level, self._pseudocounts)

    def update(self, sums: CountSums, momentum: float, *, is_late: bool = False) -> float:
        """Move the loadings and then the effects. The expected log likelihood is that before the moves."""
        used = np.s_[..., : self.model.n_factors]
        activity, self.level = sums.activity[used], sums.typical[used] / self._n_rows
        exposure, value = self._exposure(sums)
        value += self._constant + sums.log_rate + (self._observed * np.log(self.batch_terms)).sum()
        value += batch_effects.log_prior(self.batch_terms)
        value += self._pseudocounts @ (sums.mean[used] - self._n_rows * np.log(self.level))

        new, log_prior = updated(self.loadings, sums.by_gene[used], exposure, self.model.factors)
        ahead = _ahead(new, self.settled, momentum)
        if self._learns_effects:
            genes = Expectation(new, self.batch_terms)
            self.batch_terms = genes.with_effects(self._observed, activity, center=not self.model.is_fixed).effects
        if is_late:  # the factors have made up for their scale, so the loadings keep theirs
            totals = (self.loadings * exposure).sum(0)
            new, ahead = (each * (totals / ((each * exposure).sum(0) + 1e-300)) for each in (new, ahead))
        self.loadings, self.settled = ahead, new
        return value + log_prior

    def _exposure(self, sums: CountSums) -> tuple[np.ndarray, float]:
        """That of the loadings, [J, L], and the term −Σ μ of the log likelihood."""
        exposure = self.request[0].loading_exposure(sums.activity[:, : self.model.n_factors])
        return exposure, -(self.loadings * exposure).sum()


def _ahead(new: np.ndarray, old: np.ndarray, momentum: float) -> np.ndarray:
    """With momentum on the logarithms, whose last step counts as 1 at most."""
    growth = np.clip((new + 1e-300) / (old + 1e-300), 1 / math.e, math.e).astype(np.float32)
    return new * np.exp(momentum * np.log(growth))


class NegativeBinomial(Poisson):
    """A Poisson with a gamma multiplier on each entry, whose posterior mean reweights the exposure."""

    def __init__(self, data: Dataset, model: Model, start: Start, effort: Effort, constants: tuple[float, Any]) -> None:
        super().__init__(data, model, start, effort, constants)
        self.dispersion = np.full(len(start.loadings), FIRST_SHAPE) if start.shapes is None else start.shapes
        self._tally = Tally.joined(constants[1])

    def _exposure(self, sums: CountSums) -> tuple[np.ndarray, float]:
        """As for the Poisson, with the multipliers. The shapes move too."""
        assert sums.mixed is not None
        value = self._tally.log_likelihood(self.dispersion) + sums.mixed.log_likelihood
        self.dispersion = self._tally.next_shape(self.dispersion, sums.mixed)
        return sums.mixed.by_gene[:, : self.model.n_factors], value


class Gaussian:
    """ỹ ~ N(f Wᵀ, σ²) with real factors."""

    saved: tuple[str, ...] = ("loadings", "dispersion")
    request = None

    def __init__(self, values: Centered, model: Model, start: Start) -> None:
        self.model, self.loadings, self.batch_terms = model, start.loadings, values.offsets
        self._n_rows, self._squares, self._smallest = values.shape[0], values.squares, values.smallest_variance
        self.dispersion = np.maximum(self._squares / self._n_rows, self._smallest)

    @property
    def terms(self) -> GaussianTerms:
        return GaussianTerms(weighted := self.loadings / self.dispersion[:, None], self.loadings.T @ weighted)

    def update(self, sums: tuple[np.ndarray, np.ndarray], momentum: float, *, is_late: bool = False) -> float:
        """W = Ỹᵀm (E fᵀf)⁻¹, and σ² is the mean squared error. The expected log likelihood is that after it."""
        n, (second_moment, cross) = self._n_rows, sums
        if not self.model.is_fixed:
            self.loadings = np.linalg.solve(second_moment, cross.T).T
        w = self.loadings
        errors = self._squares - (w * (2 * cross - w @ second_moment)).sum(1)
        self.dispersion = np.maximum(errors / n, self._smallest)
        return -(n * np.log(2 * np.pi * self.dispersion) + errors / self.dispersion).sum() / 2


COUNT_LIKELIHOODS = {"poisson": Poisson, "nb": NegativeBinomial}
