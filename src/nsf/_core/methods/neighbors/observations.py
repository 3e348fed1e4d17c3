"""A shard's half of each likelihood: the passes over its rows, and their sites. `likelihoods.py` has the other."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from nsf._core.counts.allocation import Allocation, allocate
from nsf._core.counts.blocks import Blocks
from nsf._core.counts.logarithm import exp
from nsf._core.counts.negative_binomial import Mixed, Tally, mix
from nsf._core.counts.summaries import log_factorials
from nsf._core.methods.neighbors.latent import Latent, Sites
from nsf._core.model.centered import Centered
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.model.expectation import Expectation
from nsf._core.runtime import chunks, threads
from nsf._core.runtime.jit import compiled, compiled_as_written
from nsf._core.runtime.lanes import WIDTH, add, aligned, load, maximum, minimum, padded, splat, store, width_for

_PURE = 255  # a purity of 1

Passed = tuple[Any, Callable[[Any, bool], Sites]]
"""The sums over the owned rows; and what gives the sites, once, from the likelihood's terms and with or without their
curvature. They come after its update, or the factors would make up for what the loadings and effects already have."""


class Observations(Protocol):
    """The first rows are the shard's own, and the others its halo. By default nothing is kept between two passes."""

    own: Any

    @property
    def n_own(self) -> int:
        """How many those are."""
        return self.own.shape[0]

    def for_round(self) -> Self:
        """Ready for passes, which may overwrite its `state`."""
        return self

    def passed(self, latent: Latent, request: Any, *, renew: bool, summed: bool) -> Passed:
        """A pass over the data. Its sums mean nothing unless they are asked for."""

    def constants(self) -> Any:
        """Sums over the owned rows that never change."""
        return None

    def state(self) -> dict[str, np.ndarray]:
        """What the next round depends on."""
        return {}

    def restored(self, state: dict[str, np.ndarray]) -> Self:
        """At a `state`."""
        return replace(self, **{name: state[name] for name in self.state()})  # type: ignore[type-var]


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
    pseudocounts: np.ndarray  # ε, [L]


@dataclass(frozen=True)
class ObservedCounts(Observations):
    """For the Poisson and the negative binomial."""

    own: Blocks
    halo: Blocks
    size_factors: np.ndarray  # float32
    batches: np.ndarray
    overdispersed: bool
    pulls: np.ndarray  # float32, [P]
    purity: np.ndarray  # r in bytes, [N, P]

    @classmethod
    def first(cls, data: Dataset, halo: Blocks, model: Model) -> Self:
        """At full purity. `data` has the counts of the owned rows, and all else for the halo too."""
        purity = np.full((len(data.batches), width_for(model.n_factors)), _PURE, np.uint8)
        size_factors, batches = data.size_factors.astype(np.float32), data.batches.astype(np.int32)
        pulls = padded(np.array([factor.pull for factor in model.factors]))
        return cls(data.counts, halo, size_factors, batches, model.likelihood == "nb", pulls, purity)

    def for_round(self) -> Self:
        state = {name: values.copy() for name, values in self.state().items()}
        return replace(self.restored(state), own=self.own.read(), halo=self.halo.read())

    def constants(self) -> tuple[float, Any]:
        """Σ log y!, and for a negative binomial the tally in a list."""
        return sum(self.own.map(log_factorials)), [Tally.of(self.own)] if self.overdispersed else None

    def passed(self, latent: Latent, request: tuple[Expectation, np.ndarray], *, renew: bool, summed: bool) -> Passed:
        """Divide the counts among the factors: c = Σ_j y π and g = Σ_i y π. The request has the genes' shapes too."""
        (genes, shape), n_own, mixed = request, self.n_own, None
        activity, typical, by_batch = self._exponentials(latent, len(genes.effects), n_own * summed)
        parts = [(self.own, slice(n_own)), (self.halo, slice(n_own, None))][: 1 + bool(self.halo.parts)]
        found = [self._allocate(y, rows, typical, genes, renew, summed and y is self.own) for y, rows in parts]
        for (_, rows), allocation in zip(parts, found, strict=True):
            if renew:
                _purity(allocation, self.purity[rows])
            if self.pulls.any():
                threads.by_rows(partial(_pull, self.pulls), allocation.by_observation)
        if self.overdispersed:
            each = [mix(counts, activity[rows], self.batches[rows], *genes, shape) for counts, rows in parts]
            exposure = padded(genes.factor_exposure())[self.batches]
            activity *= np.concatenate([part.by_observation for part in each]) / (exposure + 1e-30)
            mixed = each[0]._replace(by_observation=np.zeros(0))

        def sites(terms: CountTerms, is_curved: bool) -> Sites:
            """The gradient c − d, the stiffness max(c, d) and the curvature d r, for the expected counts d."""
            curvature = aligned(len(activity), activity.shape[1] * is_curved)
            shared = padded(terms.exposure), padded(np.array([terms.pseudocounts, terms.pseudocounts / terms.level]))
            for (_, rows), allocation in zip(parts, found, strict=True):
                own = (array[rows] for array in (self.batches, self.purity, activity, typical, curvature))
                threads.by_rows(partial(_to_sites, *shared), allocation.by_observation, *own)
            return Sites(gradient=typical, stiffness=activity, curvature=curvature if is_curved else None)

        return CountSums(found[0].by_gene, found[0].log_rate, by_batch[:-2], by_batch[-2], by_batch[-1], mixed), sites

    def state(self) -> dict[str, np.ndarray]:
        return {"purity": self.purity}

    def _allocate(
        self, counts: Blocks, rows: slice, typical: np.ndarray, genes: Expectation, renew: bool, summed: bool
    ) -> Allocation:
        return allocate(counts, typical[rows], padded(genes.loadings), squared=renew, by_gene=summed)

    def _exponentials(self, latent: Latent, n_batches: int, n_summed: int) -> tuple[np.ndarray, ...]:
        """The activity ν exp(m + v/2), and exp(m + (1 − r) v/2), which stands for e^f in the shares π.

        Then sums over the first rows: of the former in each batch, of the latter, and of m; [B + 2, P].
        """
        activity, typical = (aligned(*latent.mean.shape) for _ in range(2))
        arrays = latent.mean, latent.variance, self.purity, self.size_factors, self.batches, activity, typical

        def of(rows: slice) -> np.ndarray:
            sums = np.zeros((n_batches + 2, activity.shape[1]))
            _exponentiate(n_summed - rows.start, *(array[rows] for array in arrays), sums)
            return sums

        return activity, typical, np.sum(chunks.each(of, len(activity), chunks.CACHED_ROWS), 0)


def _purity(allocation: Allocation, out: np.ndarray) -> None:
    """In bytes, r = Σ_j y π² / Σ_j y π, as if one of each row's counts were an average one.

    A row whose only count is of another factor would seem to say nothing about this one. Only the rows that speak for
    a factor would then be heard, and its kernel would take that for a nugget.
    """
    counts, squared, ones = allocation.by_observation, allocation.squared, np.ones(len(out), np.float32)
    usual = ones @ squared / (ones @ counts + 1e-20)
    threads.by_rows(partial(_toward, usual), counts, counts @ np.ones_like(usual), squared)
    out[:] = squared


@compiled
def _toward(usual: np.ndarray, counts: np.ndarray, totals: np.ndarray, squared: np.ndarray) -> None:
    """`squared` becomes the purity. It is never 0: the kernels' scores divide by the curvature."""
    for i in range(len(counts)):
        weight = 1 / maximum(splat(totals[i]), 1)
        for column in range(0, counts.shape[1], WIDTH):
            purity = (load(squared, (i, column)) + 1e-20) / (load(counts, (i, column)) + 1e-20)
            purity += (load(usual, column) - purity) * weight
            store(squared, (i, column), minimum(maximum(purity * _PURE + 0.5, 1), _PURE))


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


@compiled
def _exponentiate(
    n_summed: int,
    mean: np.ndarray,
    variance: np.ndarray,
    purity: np.ndarray,
    size_factors: np.ndarray,
    batches: np.ndarray,
    activity: np.ndarray,
    typical: np.ndarray,
    sums: np.ndarray,
) -> None:
    for i in range(len(mean)):
        for column in range(0, mean.shape[1], WIDTH):
            m, half = load(mean, (i, column)), load(variance, (i, column)) * 0.5
            expected = exp(m + half) * size_factors[i]
            usual = exp(m + half - load(purity, (i, column)) * (1 / _PURE) * half)
            store(activity, (i, column), expected)
            store(typical, (i, column), usual)
            if i < n_summed:
                add(sums, (batches[i], column), expected)
                add(sums, (len(sums) - 2, column), usual)
                add(sums, (len(sums) - 1, column), m)


@compiled
def _to_sites(
    exposure: np.ndarray,
    pseudocounts: np.ndarray,
    counts: np.ndarray,
    batches: np.ndarray,
    purity: np.ndarray,
    activity: np.ndarray,
    typical: np.ndarray,
    curvature: np.ndarray,
) -> None:
    """In place, `activity` becomes the stiffness and `typical` the gradient. `pseudocounts` are ε and ε / level."""
    for i in range(len(counts)):
        for column in range(0, counts.shape[1], WIDTH):
            expected = load(activity, (i, column)) * load(exposure, (batches[i], column))
            seen = load(counts, (i, column)) + load(pseudocounts, (0, column))
            due = expected + load(typical, (i, column)) * load(pseudocounts, (1, column))
            store(typical, (i, column), seen - due)
            store(activity, (i, column), maximum(seen, due))
            if curvature.shape[1]:
                store(curvature, (i, column), expected * load(purity, (i, column)) * (1 / _PURE))


class GaussianTerms(NamedTuple):
    """What the sites need of the Gaussian likelihood."""

    loadings: np.ndarray  # over each gene's variance, [J, L]
    hessian: np.ndarray  # [L, L]


@dataclass(frozen=True)
class ObservedValues(Observations):
    """For the Gaussian."""

    own: Centered
    halo: Centered
    n_factors: int

    def passed(self, latent: Latent, request: None, *, renew: bool, summed: bool) -> Passed:
        """The sums are E fᵀf and Ỹᵀm, and the sites are exact."""
        m = latent.mean[:, : self.n_factors].astype(np.float64)
        own, variances = m[: self.n_own], latent.variance[: self.n_own, : self.n_factors].sum(0, dtype=np.float64)

        def sites(terms: GaussianTerms, _: bool) -> Sites:
            # All factors step at once. By Gershgorin, these diagonal values bound the whole Hessian.
            root = np.sqrt(information := np.diag(terms.hessian)) + 1e-30
            bound = root * (np.abs(terms.hessian) @ (1 / root))
            curvature, stiffness = (padded(np.broadcast_to(row, m.shape)) for row in (information, bound))
            products = np.concatenate([part.times(terms.loadings) for part in (self.own, self.halo) if part.shape[0]])
            return Sites(padded(products - m @ terms.hessian), stiffness, curvature)

        return (own.T @ own + np.diag(variances + 1e-9), self.own.transposed_times(own)) if summed else None, sites
