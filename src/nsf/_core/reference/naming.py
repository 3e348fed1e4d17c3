"""The types of a reference in the places where each factor of an ordinary fit has its counts."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import from_block
from nsf._core.model.dataset import Dataset
from nsf._core.model.factors import Factors
from nsf._core.model.postprocess import normalized
from nsf._core.model.states import States
from nsf._core.reference import matching
from nsf._core.reference.platform import Platform

_ROWS, _DEPTH = 128, 1000.0  # for each factor; and the counts of each
_DISCOUNT = 0.4  # of a type's share of all counts: in mixed spots an abundant type is in every factor's places


class Naming(NamedTuple):
    """For each factor."""

    ranking: np.ndarray  # the types, from the best, [L, types]
    shares: np.ndarray  # theirs, in that order, of the counts in the factor's places
    scores: np.ndarray  # whether any type matches, as `matching.scores` has it, [L]


def name(states: States, factors: Factors, genes: np.ndarray, depths: np.ndarray) -> Naming:
    """By some of the fit's genes. `depths` are the observations' counts."""
    loadings = factors.fit.loadings[genes]
    sizes = loadings.sum(0)
    company = np.sum(factors.each(lambda means, run: matching.company(normalized(means * sizes, 1), depths[run])), 0)
    rows = np.concatenate([_places(factors.column(factor, "lda") * depths) for factor in range(len(sizes))])
    expected = _DEPTH * normalized(factors.fit.factors_at(factors.rows[rows]) @ loadings.T, 1)
    shares = _deconvolved(expected, states).reshape(len(sizes), _ROWS, -1).mean(1)
    ranking = np.argsort(_DISCOUNT * normalized(company[:, -1], 0) @ shares - shares, axis=1, kind="stable")
    scores = matching.scores(states, normalized(loadings, 0), company).max(1)
    return Naming(ranking, np.take_along_axis(shares, ranking, 1), scores)


def _places(counts: np.ndarray) -> np.ndarray:
    """The rows of evenly spaced ones of a factor's counts, from its faintest row to its brightest."""
    order = np.argsort(counts)
    passed = np.cumsum(counts[order])
    return order[np.searchsorted(passed, (np.arange(_ROWS) + 0.5) / _ROWS * passed[-1])]


def _deconvolved(counts: np.ndarray, states: States) -> np.ndarray:
    """The types' shares of each row's counts."""
    weights, codes = matching.gene_weights(counts.sum(0)), np.zeros(len(counts), np.int32)
    data = Dataset(from_block(sp.csr_array(counts * weights)).select(), np.ones(len(counts)), None, codes, codes)
    platform = Platform(data, states.profiles, np.zeros((len(weights), 0)))
    return normalized(platform.factors * (platform.loadings / weights[:, None]).sum(0) @ states.members, 1)
