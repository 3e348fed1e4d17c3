"""A shard's half of each likelihood: the passes over its rows, and their sites. `likelihoods.py` has the other."""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from nsf._core.counts.allocation import Allocation, allocate
from nsf._core.counts.blocks import Blocks
from nsf._core.counts.logarithm import exp
from nsf._core.counts.negative_binomial import Mixed, Tally, mix
from nsf._core.counts.summaries import log_factorials
from nsf._core.methods.neighbors.latent import Sites
from nsf._core.model.centered import Centered
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.model.expectation import Expectation
from nsf._core.runtime import threads
from nsf._core.runtime.jit import compiled, compiled_as_written
from nsf._core.runtime.lanes import padded, width_for

_PURE = np.float32(np.iinfo(np.uint8).max)  # a purity of 1


class Observations(Protocol):
    """The first rows are the shard's own, and the others its halo. By default nothing is kept between two passes."""

    def passed(self, mean: np.ndarray, variance: np.ndarray, request: Any, *, renew: bool) -> tuple[Self, Any]:
        """After a pass over the data, with the sums over the owned rows."""

    def sites(self, mean: np.ndarray, variance: np.ndarray, terms: Any, *, renew: bool) -> Sites:
        """After that pass, given the terms of the likelihood's update."""

    def constants(self) -> Any:
        """Sums over the owned rows that never change."""
        return None

    def lightened(self) -> Self:
        """Without what the next pass makes anew."""
        return self

    def state(self) -> dict[str, np.ndarray]:
        """What a checkpoint keeps."""
        return {}

    def restored(self, state: dict[str, np.ndarray]) -> Self:
        """At a `state`."""
        return replace(self, **{name: state[name].copy() for name in self.state()})  # type: ignore[type-var]


class CountSums(NamedTuple):
    """Of a pass over the counts."""

    by_gene: np.ndarray  # the allocated counts g, [J, P]
    log_rate: float  # Σ y log λ
    activity: np.ndarray  # ν E e^f in each batch, [B, P]
    typical: np.ndarray  # what stands for e^f in λ, [P]
    mean: np.ndarray  # [P]
    mixed: Mixed | None  # of a negative binomial, without its rows


class CountTerms(NamedTuple):
    """What the sites need of a count likelihood."""

    exposure: np.ndarray  # of the factors, [B, L]
    level: np.ndarray  # the mean of what stands for e^f, [L]
    pseudocounts: np.ndarray  # ε, float32, [L]
    information: np.ndarray  # the counts that each factor has in an average observation, [L]


@dataclass(frozen=True)
class ObservedCounts(Observations):
    """For the Poisson and the negative binomial."""

    own: Blocks
    halo: Blocks
    size_factors: np.ndarray  # float32
    batches: np.ndarray
    overdispersed: bool
    pulls: np.ndarray  # float32, [L]
    purity: np.ndarray  # r in bytes, [N, P]
    allocated: np.ndarray | None = None  # c; the first pass makes them, and later ones overwrite them, [N, L]
    multiplier: np.ndarray | None = None  # of a negative binomial, [N, L]

    @classmethod
    def first(cls, data: Dataset, halo: Blocks, model: Model) -> Self:
        """At full purity. `data` has the counts of the owned rows, and all else for the halo too."""
        purity = np.full((len(data.batches), width_for(model.n_factors)), _PURE, np.uint8)
        size_factors = data.size_factors.astype(np.float32)
        pulls = np.array([factor.pull for factor in model.factors], np.float32)
        return cls(data.counts, halo, size_factors, data.batches, model.likelihood == "nb", pulls, purity)

    def __copy__(self) -> Self:
        return replace(self, allocated=copy(self.allocated))

    def constants(self) -> tuple[float, Any]:
        """Σ log y!, and for a negative binomial the tally in a list."""
        return sum(self.own.map(log_factorials)), [Tally.of(self.own)] if self.overdispersed else None

    def passed(
        self, mean: np.ndarray, variance: np.ndarray, request: tuple[Expectation, np.ndarray], *, renew: bool
    ) -> tuple[Self, CountSums]:
        """Divide the counts among the factors: c = Σ_j y π and g = Σ_i y π. The request has the genes' shapes too."""
        (genes, shape), (activity, typical), n_own = request, self._exponentials(mean, variance), self.own.shape[0]
        parts = [(self.own, slice(n_own)), (self.halo, slice(n_own, None))][: 1 + bool(self.halo.parts)]
        allocations = [self._allocate(counts, rows, typical, genes, renew) for counts, rows in parts]
        used, multiplier, mixed = np.s_[:, : genes.loadings.shape[1]], None, None
        allocated = np.concatenate([each.by_observation[used] for each in allocations], out=self.allocated)
        if self.pulls.any():
            threads.by_rows(partial(_pull, self.pulls), allocated)
        purity = _purity(allocations) if renew else self.purity
        if self.overdispersed:
            each = [mix(counts, activity[rows], self.batches[rows], *genes, shape) for counts, rows in parts]
            exposure = self._by_row(genes.factor_exposure())[used]
            multiplier = np.concatenate([part.by_observation[used] for part in each]) / (exposure + 1e-30)
            mixed = each[0]._replace(by_observation=np.zeros(0))
        by_batch, typical, mean = (
            _sums_by_group(a[:n_own], self.batches, len(genes.effects)) for a in (activity, typical, mean)
        )
        sums = CountSums(allocations[0].by_gene, allocations[0].log_rate, by_batch, typical.sum(0), mean.sum(0), mixed)
        return replace(self, allocated=allocated, purity=purity, multiplier=multiplier), sums

    def sites(self, mean: np.ndarray, variance: np.ndarray, terms: CountTerms, *, renew: bool) -> Sites:
        """The gradient c − d, the stiffness max(c, d) and the curvature d r, for the expected counts d."""
        assert self.allocated is not None
        activity, typical = self._exponentials(mean, variance)
        if self.multiplier is not None:
            activity *= padded(self.multiplier)
        curvature = activity * self._by_row(terms.exposure / _PURE) * self.purity if renew else None
        held = terms.pseudocounts / terms.level.astype(np.float32)
        to_sites = partial(_to_sites, padded(terms.exposure), terms.pseudocounts, held)
        threads.by_rows(to_sites, self.allocated, self.batches, activity, typical)
        return Sites(gradient=typical, stiffness=activity, curvature=curvature)

    def lightened(self) -> Self:
        return replace(self, allocated=None, multiplier=None)

    def state(self) -> dict[str, np.ndarray]:
        return {"purity": self.purity}

    def _allocate(
        self, counts: Blocks, rows: slice, typical: np.ndarray, genes: Expectation, renew: bool
    ) -> Allocation:
        return allocate(counts, typical[rows], padded(genes.loadings), squared=renew, by_gene=counts is self.own)

    def _exponentials(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The activity ν exp(m + v/2), and exp(m + (1 − r) v/2), which stands for e^f in the shares π."""
        activity, typical = np.empty_like(mean), np.empty_like(mean)
        threads.by_rows(_exponentiate, mean, variance, self.purity, self.size_factors, activity, typical)
        return activity, typical

    def _by_row(self, by_batch: np.ndarray) -> np.ndarray:
        """[N or 1, P]."""
        return padded(by_batch)[self.batches] if len(by_batch) > 1 else padded(by_batch)


def _purity(allocations: list[Allocation]) -> np.ndarray:
    """In bytes, r = Σ_j y π² / Σ_j y π, as if one of each row's counts were an average one.

    A row whose only count is of another factor would seem to say nothing about this one. Only the rows that speak for
    a factor would then be heard, and its kernel would take that for a nugget.
    """
    squared, counts = (
        np.concatenate(a) for a in zip(*((a.squared, a.by_observation) for a in allocations), strict=True)
    )
    usual = squared.sum(0, dtype=np.float64) / (counts.sum(0, dtype=np.float64) + 1e-20)
    purity = (squared + 1e-20) / (counts + 1e-20)
    purity += (usual.astype(np.float32) - purity) / np.maximum(counts.sum(1, keepdims=True), 1)
    return np.rint(purity * _PURE).clip(1, _PURE).astype(np.uint8)  # not 0: the kernels' scores divide by the curvature


@compiled_as_written
def _pull(pulls: np.ndarray, counts: np.ndarray) -> None:
    """Divide each row's counts anew, in proportion to c + c p / (c + |p|), where p is the pull times their total."""
    for i in range(len(counts)):
        total, kept = counts[i].sum() + np.float32(1e-20), np.float32(1e-20)
        for k in range(counts.shape[1]):
            own, pull = counts[i, k], pulls[k] * total
            counts[i, k] *= (own + (pull + abs(pull))) / (own + abs(pull) + np.float32(1e-20))
            kept += counts[i, k]
        for k in range(counts.shape[1]):
            counts[i, k] *= total / kept


def _exponentiate(
    mean: np.ndarray, variance: np.ndarray, purity: np.ndarray, size_factors: np.ndarray, *results: np.ndarray
) -> None:
    _exponents(*(array.reshape(-1) for array in (mean, variance, purity, *results)))
    _scale_rows(results[0], size_factors)


@compiled
def _exponents(m: np.ndarray, v: np.ndarray, r: np.ndarray, expected: np.ndarray, typical: np.ndarray) -> None:
    for i in range(len(m)):
        half = v[i] * np.float32(0.5)
        expected[i], typical[i] = exp(m[i] + half), exp(m[i] + half - np.float32(r[i]) / _PURE * half)


@compiled_as_written
def _scale_rows(values: np.ndarray, scales: np.ndarray) -> None:
    for i in range(len(values)):
        for k in range(values.shape[1]):
            values[i, k] *= scales[i]


@compiled_as_written
def _to_sites(
    rates: np.ndarray,
    pseudocounts: np.ndarray,
    held: np.ndarray,
    counts: np.ndarray,
    batches: np.ndarray,
    activity: np.ndarray,
    typical: np.ndarray,
) -> None:
    """In place, `activity` becomes the stiffness and `typical` the gradient."""
    for i in range(len(counts)):
        rate = rates[np.uintp(batches[i])]
        for k in range(counts.shape[1]):
            seen, due = counts[i, k] + pseudocounts[k], activity[i, k] * rate[k] + typical[i, k] * held[k]
            typical[i, k], activity[i, k] = seen - due, max(seen, due)


@compiled
def _sums_by_group(values: np.ndarray, groups: np.ndarray, n_groups: int) -> np.ndarray:
    sums = np.zeros((n_groups, values.shape[1]))
    for i in range(len(values)):
        row = sums[groups[i]]
        for k in range(values.shape[1]):
            row[k] += values[i, k]
    return sums


class GaussianTerms(NamedTuple):
    """What the sites need of the Gaussian likelihood."""

    loadings: np.ndarray  # over each gene's variance, [J, L]
    hessian: np.ndarray  # [L, L]
    information: np.ndarray  # its diagonal


@dataclass(frozen=True)
class ObservedValues(Observations):
    """For the Gaussian."""

    own: Centered
    halo: Centered
    n_factors: int

    def passed(self, mean: np.ndarray, variance: np.ndarray, request: None, *, renew: bool) -> tuple[Self, Any]:
        """The sums are E fᵀf and Ỹᵀm."""
        own = np.s_[: self.own.shape[0], : self.n_factors]
        m = mean[own].astype(np.float64)
        return self, (m.T @ m + np.diag(variance[own].sum(0, dtype=np.float64) + 1e-9), self.own.transposed_times(m))

    def sites(self, mean: np.ndarray, variance: np.ndarray, terms: GaussianTerms, *, renew: bool) -> Sites:
        """They are exact."""
        m, hessian = mean[:, : self.n_factors].astype(np.float64), terms.hessian
        # All factors step at once. By Gershgorin, these diagonal values bound the whole Hessian.
        root = np.sqrt(terms.information) + 1e-30
        bound = root * (np.abs(hessian) @ (1 / root))
        curvature, stiffness = (padded(np.broadcast_to(row, m.shape)) for row in (terms.information, bound))
        products = np.concatenate([part.times(terms.loadings) for part in (self.own, self.halo) if part.shape[0]])
        return Sites(padded(products - m @ hessian), stiffness, curvature)
