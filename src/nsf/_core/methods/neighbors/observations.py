"""A shard's half of each likelihood: the passes over its rows, and their sites. `likelihoods.py` has the formulas."""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from nsf._core.counts.allocation import Allocation, allocate
from nsf._core.counts.blocks import Blocks
from nsf._core.counts.logarithm import exp
from nsf._core.counts.negative_binomial import Mixed, Tally, mix
from nsf._core.counts.summaries import log_factorials
from nsf._core.methods.neighbors.sites import Observations, Sites
from nsf._core.model.centered import Centered
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import swap_columns
from nsf._core.runtime.jit import compiled, compiled_as_written
from nsf._core.runtime.lanes import padded, width_for

_PURE = {np.dtype(np.float32): np.float32(1), np.dtype(np.uint8): np.float32(255)}  # a purity of 1 in each type


class Genes(NamedTuple):
    """The request of a count likelihood."""

    loadings: np.ndarray  # [J, L]
    batch_effects: np.ndarray  # [B, J]
    shape: np.ndarray | None  # of a negative binomial, [J]


class Sums(NamedTuple):
    """Of a pass over the counts."""

    by_gene: np.ndarray  # the allocated counts, [J, P]
    log_rate: float  # Σ y log λ
    activity: np.ndarray  # ν E e^f in each batch, [B, P]
    typical: np.ndarray  # what stands for e^f in λ, [P]
    mean: np.ndarray  # [P]
    mixed: Mixed | None  # of a negative binomial, without its rows


class Rates(NamedTuple):
    """The reply of a count likelihood."""

    by_batch: np.ndarray  # the counts that a unit of each factor gives, [B, L]
    level: np.ndarray  # the mean of what stands for e^f, [P]
    pseudocounts: np.ndarray  # ε, float32, [L]
    counts: np.ndarray  # that each factor has in an average observation, [L]


@dataclass(frozen=True)
class Counts(Observations):
    """For the Poisson and the negative binomial."""

    own: Blocks
    halo: Blocks
    size_factors: np.ndarray  # float32
    batches: np.ndarray
    n_batches: int
    overdispersed: bool
    lean: bool  # whether it keeps the purity in bytes, and nothing that it can make again
    shallow: bool  # whether a row has too few counts to tell its own purity
    purity: np.ndarray  # [N, P]
    allocated: np.ndarray | None = None  # the first pass makes them, and later ones overwrite them, [N, L]
    next_purity: np.ndarray | None = None  # from the pass of a refresh to the end of its iteration
    multiplier: np.ndarray | None = None  # of a negative binomial, from a pass to its sites, [N, L]
    exponentials: tuple[np.ndarray, np.ndarray] | None = None  # from a pass to its sites, which use them up

    @classmethod
    def first(cls, data: Dataset, halo: Blocks, model: Model, *, lean: bool, shallow: bool) -> Self:
        """At full purity. `data` has the counts of the owned rows, and all else for the halo too."""
        n, dtype = len(data.batches), np.dtype(np.uint8 if lean else np.float32)
        purity = np.full((n, width_for(model.n_factors)), _PURE[dtype], dtype)
        by_row = data.size_factors.astype(np.float32), data.batches
        return cls(data.counts, halo, *by_row, data.n_batches, model.likelihood == "nb", lean, shallow, purity)

    def __copy__(self) -> Self:
        return replace(self, allocated=copy(self.allocated), exponentials=None)

    def constants(self) -> tuple[float, Any]:
        """Σ log y!, and for a negative binomial the tally in a list."""
        return sum(self.own.map(log_factorials)), [Tally.of(self.own)] if self.overdispersed else None

    def passed(self, mean: np.ndarray, variance: np.ndarray, request: Genes, *, refresh: bool) -> tuple[Self, Sums]:
        (activity, typical), n_own = self._exponentials(mean, variance), self.own.shape[0]
        parts = [(self.own, slice(n_own)), (self.halo, slice(n_own, None))][: 1 + bool(self.halo.parts)]
        allocated = [self._allocate(counts, rows, typical, request, refresh) for counts, rows in parts]
        used = np.s_[:, : request.loadings.shape[1]]
        counts = np.concatenate([each.by_observation[used] for each in allocated], out=self.allocated)
        purity, multiplier, mixed = None, None, None
        if refresh:
            purity = np.concatenate([(each.squared + 1e-20) / (each.by_observation + 1e-20) for each in allocated])
            if self.shallow:
                _steady(purity[used], counts)
            purity = self._kept(np.minimum(purity, 1, out=purity))
        if (shape := request.shape) is not None:
            genes = request.loadings, request.batch_effects, shape
            each = [mix(counts, activity[rows], self.batches[rows], *genes) for counts, rows in parts]
            rates = self._by_row(request.batch_effects @ request.loadings)[used]
            multiplier = np.concatenate([part.by_observation[used] for part in each]) / (rates + 1e-30)
            mixed = each[0]._replace(by_observation=np.zeros(0))
        exponentials = None if self.lean else (activity, typical)
        by_batch, typical, mean = (
            _sums_by_group(a[:n_own], self.batches, self.n_batches) for a in (activity, typical, mean)
        )
        sums = Sums(allocated[0].by_gene, allocated[0].log_rate, by_batch, typical.sum(0), mean.sum(0), mixed)
        after = replace(self, allocated=counts, next_purity=purity, multiplier=multiplier, exponentials=exponentials)
        return after, sums

    def sites(self, mean: np.ndarray, variance: np.ndarray, reply: Rates) -> Sites:
        assert self.allocated is not None
        (activity, typical), curvature = self.exponentials or self._exponentials(mean, variance), None
        if self.multiplier is not None:
            activity *= padded(self.multiplier)
        if (purity := self.next_purity) is not None:
            curvature = activity * self._by_row(reply.by_batch)
            curvature *= purity / _PURE[purity.dtype]
        held = reply.pseudocounts / reply.level[: len(reply.pseudocounts)].astype(np.float32)
        to_sites = partial(_to_sites, padded(reply.by_batch), reply.pseudocounts, held)
        threads.by_rows(to_sites, self.allocated, self.batches, activity, typical)
        return Sites(gradient=typical, stiffness=activity, curvature=curvature)

    def lightened(self) -> Self:
        return replace(self, allocated=None)

    def done(self) -> Self:
        purity = self.purity if self.next_purity is None else self.next_purity
        return replace(self, purity=purity, next_purity=None, multiplier=None, exponentials=None)

    def swapped(self, first: int, second: int) -> Self:
        swap_columns(first, second, purity := self.purity.copy())
        return replace(self, purity=purity)

    def state(self) -> dict[str, np.ndarray]:
        return {"purity": self.purity}

    def restored(self, state: dict[str, np.ndarray]) -> Self:
        return replace(self, purity=state["purity"])

    def _allocate(self, counts: Blocks, rows: slice, typical: np.ndarray, request: Genes, refresh: bool) -> Allocation:
        return allocate(counts, typical[rows], padded(request.loadings), squared=refresh, by_gene=counts is self.own)

    def _exponentials(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ν E e^f, and what stands for e^f in λ."""
        activity, typical = np.empty_like(mean), np.empty_like(mean)
        threads.by_rows(_exponentiate, mean, variance, self.purity, self.size_factors, activity, typical)
        return activity, typical

    def _by_row(self, by_batch: np.ndarray) -> np.ndarray:
        """[N or 1, P]."""
        return padded(by_batch)[self.batches] if len(by_batch) > 1 else padded(by_batch)

    def _kept(self, purity: np.ndarray) -> np.ndarray:
        if not self.lean:
            return purity
        # Not 0: the kernels' scores divide by the curvature.
        return np.maximum(np.rint(purity * _PURE[self.purity.dtype]).astype(np.uint8), 1)


def _steady(purity: np.ndarray, allocated: np.ndarray) -> None:
    """In place, as if one of each row's counts were an average one.

    A row whose only count is of another factor would seem to say nothing about this one. Only the rows that speak for
    a factor would then be heard, and the kernel search would take that for a nugget.
    """
    usual = (purity * allocated).sum(0, dtype=np.float64) / (allocated.sum(0, dtype=np.float64) + 1e-20)
    purity += (usual - purity) / np.maximum(allocated.sum(1, keepdims=True), 1)


def _exponentiate(
    mean: np.ndarray, variance: np.ndarray, purity: np.ndarray, size_factors: np.ndarray, *results: np.ndarray
) -> None:
    _exponents(1 / _PURE[purity.dtype], *(array.reshape(-1) for array in (mean, variance, purity, *results)))
    _scale_rows(results[0], size_factors)


@compiled
def _exponents(
    unit: np.float32, m: np.ndarray, v: np.ndarray, r: np.ndarray, expected: np.ndarray, typical: np.ndarray
) -> None:
    for i in range(len(m)):
        half = v[i] * np.float32(0.5)
        expected[i], typical[i] = exp(m[i] + half), exp(m[i] + half - np.float32(r[i]) * unit * half)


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


class Weighted(NamedTuple):
    """The reply of the Gaussian likelihood."""

    loadings: np.ndarray  # over each gene's variance, [J, L]
    hessian: np.ndarray  # [L, L]


@dataclass(frozen=True)
class Values(Observations):
    """For the Gaussian."""

    own: Centered
    halo: Centered
    n_factors: int

    def passed(self, mean: np.ndarray, variance: np.ndarray, request: None, *, refresh: bool) -> tuple[Self, Any]:
        """The sums are E fᵀf and Ỹᵀm."""
        own = np.s_[: self.own.shape[0], : self.n_factors]
        m = mean[own].astype(np.float64)
        return self, (m.T @ m + np.diag(variance[own].sum(0, dtype=np.float64) + 1e-9), self.own.transposed_times(m))

    def sites(self, mean: np.ndarray, variance: np.ndarray, reply: Weighted) -> Sites:
        """They are exact."""
        m, hessian = mean[:, : self.n_factors].astype(np.float64), reply.hessian
        # All factors step at once. By Gershgorin, these diagonal values bound the whole Hessian.
        root = np.sqrt(np.diag(hessian)) + 1e-30
        bound = root * (np.abs(hessian) @ (1 / root))
        curvature, stiffness = (padded(np.broadcast_to(row, m.shape)) for row in (np.diag(hessian), bound))
        products = np.concatenate([part.times(reply.loadings) for part in (self.own, self.halo) if part.shape[0]])
        return Sites(padded(products - m @ hessian), stiffness, curvature)
