"""Domains: regions whose neighborhoods are made of the same factors in the same proportions."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nsf._core.analysis import mixtures
from nsf._core.analysis.domains import number, sharpening, smoothing
from nsf._core.analysis.domains.composition import Composition
from nsf._core.analysis.mixtures import Gaussians
from nsf._core.model.sampling import SMALL
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import indicator, some_rows

_MIXTURES, _SIZES = 8, 4  # so many of each of so many sizes, which no odd start can outvote
_COARSEST = 0.5  # of the number of domains; chosen by benchmarks/domain_constants.py
_RESTARTS = 8  # of the last k-means, which has many local optima


class Domains(NamedTuple):
    """At each location."""

    labels: np.ndarray  # [U]
    confidence: np.ndarray  # [U]
    n_rounds: int  # of averaging, rounded up


@dataclass(frozen=True)
class _Consensus:
    """Locations are alike if many mixtures put them together."""

    voters: list[Gaussians]  # the finest come first
    centers: np.ndarray  # of the domains, over the classes of all voters
    votes: np.ndarray  # what each class of the finest voters gives to each domain

    def assign(self, averages: np.ndarray, labels: np.ndarray) -> None:
        labels[:] = mixtures.nearest(_members(self.voters, averages), self.centers)

    def support(self, averages: np.ndarray, labels: np.ndarray, shares: np.ndarray) -> None:
        votes = _members(self.voters[:_MIXTURES], averages) @ self.votes
        shares[:] = votes[np.arange(len(labels)), labels].clip(0, 1)


def find(composition: Composition, graph: sp.csr_array, n_domains: int | None, scale: float, seed: int) -> Domains:
    """Without a number, it is chosen."""
    # Averages of noise would look like regions.
    values, rounds = composition.values, smoothing.at_scale(composition.rounds, scale) * composition.has_pattern
    for_number, for_consensus = np.random.default_rng(seed).spawn(2)
    if n_domains is None:
        n_domains = number.choose(composition, graph, scale, for_number) if composition.has_pattern else 1
    if n_domains == 1:
        return Domains(np.zeros(len(values), np.intp), np.ones(len(values)), 0)
    averages = smoothing.averaged(values, graph, rounds)
    consensus = _consensus(averages[some_rows(len(values), SMALL.rows, for_consensus)], n_domains, for_consensus)
    labels, confidence = np.empty(len(values), np.intp), np.zeros(len(values))
    threads.by_rows(consensus.assign, averages, labels)
    labels = sharpening.sharpened(values, graph, labels, rounds)
    if composition.has_pattern:  # mixtures also agree on dividing noise
        threads.by_rows(consensus.support, averages, labels, confidence)
    return Domains(labels, confidence, math.ceil(rounds))


def _consensus(sample: np.ndarray, n_domains: int, rng: np.random.Generator) -> _Consensus:
    """Coarser mixtures vote too. They favor the borders that hold at every scale over one more cut of a gradient."""
    steps = np.linspace(n_domains, max(_COARSEST * n_domains, 2), _SIZES).round().astype(int)
    sizes = np.repeat(np.unique(steps)[::-1], _MIXTURES).tolist()
    seeds = rng.integers(2**31, size=len(sizes) + _RESTARTS).tolist()
    voters = threads.run(partial(mixtures.mixture, sample.astype(np.float64)), sizes, seeds[_RESTARTS:])
    members = _members(voters, sample)

    def cluster(seed: int) -> tuple[float, np.ndarray]:
        centers = mixtures.k_means(members, mixtures.spread_out(members, n_domains, seed))
        return float((centers**2).sum(1)[mixtures.nearest(members, centers)].sum()), centers

    centers = max(threads.run(cluster, seeds[:_RESTARTS]), key=lambda scored: scored[0])[1]
    overlap = (indicator(mixtures.nearest(members, centers), n_domains) @ members[:, : _MIXTURES * n_domains]).T
    return _Consensus(voters, centers, overlap / np.maximum(overlap.sum(1, keepdims=True), 1e-30) / _MIXTURES)


def _members(voters: list[Gaussians], averages: np.ndarray) -> np.ndarray:
    members = np.hstack([voter.members(averages) for voter in voters])
    members[members < 1e-8] = 0  # subnormal numbers make products slow
    return members
