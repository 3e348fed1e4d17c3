"""From the pairs that a fit leaves unexplained to the markers of new factors."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nsf._core.model.evidence import CHANCE, SURE
from nsf._core.model.postprocess import normalized
from nsf._core.selection.consensus import SAME
from nsf._core.selection.residuals import Pairs

_LEAST_STRENGTH = 5.0  # standard errors beyond chance: a group is the best of a hundred thousand pairs
_LEAST_RATIO = 2.0  # on a whole slide nearly any pair has a sure excess, so it must also be large
_LEAST_ALONE = 2.5  # excess dispersion times log ratio: a gene alone has no partner to vouch for it
_STEPS = 30  # of the power iteration, which goes only halfway in each
_CORE = 0.3  # of a group's largest weight: such genes are its markers, and under half of that they drop out
_CONTEXT = 0.2  # of a profile is what comes with the markers, or the factor could gain no other gene


class Proposal(NamedTuple):
    """The beginning of a factor."""

    profile: np.ndarray  # sums to one, [J]
    markers: np.ndarray  # indices of genes
    n_counts: float  # a guess
    agreement: float  # between the halves, on the genes that come with the markers


def proposals(pairs: Pairs, is_free: np.ndarray, counts: np.ndarray) -> list[Proposal]:
    """Those among the free genes that both halves of the data show, and that no factor's `counts` [J, L] are like."""
    totals = counts.sum(1, keepdims=True)
    excess, known = _Excess(pairs, is_free, totals[:, 0]), _unit(counts / np.sqrt(totals))

    def new(found: Iterator[Proposal]) -> list[Proposal]:
        return [each for each in found if (known.T @ _unit(each.profile[:, None] / np.sqrt(totals))).max() < SAME]

    return new(excess.groups()) or new(excess.single_genes())  # a group's factor may yet take up a single gene


class _Excess:
    """Gives each free gene to one proposal at most."""

    def __init__(self, pairs: Pairs, is_free: np.ndarray, totals: np.ndarray) -> None:
        self.pairs, self.is_free, self.totals = pairs, is_free[pairs.genes], totals
        self.excess, self.expected = pairs.excess.sum(0).clip(0), pairs.expected.sum(0)
        self.ratio, self.is_other = 1 + self.excess / self.expected, ~np.eye(len(pairs.genes), dtype=bool)

    @cached_property
    def halves(self) -> np.ndarray:
        """The excess in each, in standard errors, [2, G, G]."""
        return self._in_errors(self.pairs.excess, self.pairs.expected)

    def groups(self) -> Iterator[Proposal]:
        """Genes that are linked to each other."""
        unexplained = (1 - 1 / self.ratio) * self.is_other
        links = (self._in_errors(self.excess, self.expected) - CHANCE).clip(0) * unexplained
        links *= np.outer(self.is_free, self.is_free)
        log_ratio = np.log(self.ratio)
        while links.max() > 1:
            weights = _group(links)
            strength, is_core = weights @ links @ weights, weights > _CORE * weights.max()
            ratio = np.exp(weights @ (links * log_ratio) @ weights / strength)
            links[np.ix_(weights > 0, weights > 0)] = links[is_core] = links[:, is_core] = 0
            confirmed = (weights @ (self.halves * self.is_other) @ weights).min() > SURE
            if confirmed and strength > _LEAST_STRENGTH and ratio > _LEAST_RATIO:
                # A gene's excess with itself is missing from its sum, hence the division.
                shares = self._with(weights, self.excess * unexplained) / (1 - weights**2)
                yield self._proposal(weights, shares * np.minimum(weights / weights.max() / _CORE, 1))

    def single_genes(self) -> Iterator[Proposal]:
        """Those left that come in large bursts, which neighbors share. Most genes have a little of either."""
        dispersion = self.pairs.dispersion
        confirmed = self.halves.diagonal(0, 1, 2).min(0) / np.sqrt(dispersion) > SURE
        is_large = (dispersion - 1) * np.log(self.ratio.diagonal()) > _LEAST_ALONE
        for weights in np.eye(len(dispersion))[self.is_free & confirmed & is_large]:
            yield self._proposal(weights, weights)

    def _proposal(self, weights: np.ndarray, shares: np.ndarray) -> Proposal:
        genes, is_core, profile = self.pairs.genes, weights > _CORE * weights.max(), np.zeros(len(self.totals))
        self.is_free &= weights == 0
        context = self._with(weights, (self.excess + self.expected) * self.is_other)
        profile[genes] = (1 - _CONTEXT) * normalized(shares, 0) + _CONTEXT * normalized(context, 0)
        markers, (first, second) = genes[is_core], _unit((self.halves @ weights).T.clip(0)).T
        return Proposal(
            normalized(profile, 0), markers, (self.totals[markers] / profile[markers]).min() / 2, first @ second
        )

    def _with(self, weights: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Each gene's products with a group."""
        return products @ (weights / np.sqrt(self.totals[self.pairs.genes]))

    def _in_errors(self, excess: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """The error is that of the pairs that were seen, so that a few of them prove little, however unexpected."""
        spread = np.sqrt(self.pairs.dispersion)
        return excess / np.sqrt((expected + excess.clip(0)) * np.outer(spread, spread))


def _group(links: np.ndarray) -> np.ndarray:
    """Unit weights of the genes around the strongest link: a power iteration that drops what is faint."""
    weights = np.zeros(len(links))
    weights[list(np.unravel_index(links.argmax(), links.shape))] = np.sqrt(0.5)
    for _ in range(_STEPS):
        pull = links @ weights
        ahead = weights + pull / (weights @ pull)  # only halfway, or the two sides of a link would take turns
        ahead = _unit((ahead - _CORE / 2 * ahead.max()).clip(0))
        if not ahead @ links @ ahead:  # one gene with very many partners, each of them faint
            break
        weights = ahead
    return weights


def _unit(columns: np.ndarray) -> np.ndarray:
    return columns / (np.linalg.norm(columns, axis=0) + 1e-30)
