"""Which types of a reference hold the counts of each factor of an ordinary fit."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import from_block
from nsf._core.model.dataset import Dataset
from nsf._core.model.factors import Factors
from nsf._core.model.postprocess import normalized
from nsf._core.reference import matching, platform

_ROWS, _DEPTH = 128, 1000.0  # for each factor, and their counts: enough to give a type's share to a few percent
_OWN_WEIGHT = 0.7  # of a factor's own genes, where its places are as mixed as the whole tissue and weigh 1


class Naming(NamedTuple):
    """For each factor."""

    ranking: np.ndarray  # the types, from the best, [L, types]
    shares: np.ndarray  # of the factor's counts, in that order
    scores: np.ndarray  # whether any type matches, as `matching.scores` has it, [L]


def name(types: Sequence[np.ndarray], factors: Factors, genes: np.ndarray, depths: np.ndarray) -> Naming:
    """By some of the fit's genes. `depths` are the observations' counts."""
    loadings = factors.fit.loadings[genes]
    sizes = loadings.sum(0)
    together = reduce(
        np.add, factors.each(lambda x, run: matching.co_occurrence(normalized(x * sizes, 1), depths[run]))
    )
    rows = np.concatenate([_places(factors.column(factor, "lda") * depths) for factor in range(len(sizes))])
    expected = np.vstack([loadings.T, factors.fit.factors_at(factors.rows[rows]) @ loadings.T])
    own, places = np.split(_deconvolved(_DEPTH * normalized(expected, 1), types), [len(sizes)])
    shares = _blended(own, places.reshape(len(sizes), _ROWS, -1), normalized(together[:, -1], 0))
    ranking = np.argsort(-shares, axis=1, kind="stable")
    scores = matching.scores(types, normalized(loadings, 0), together)
    return Naming(ranking, np.take_along_axis(shares, ranking, 1), scores)


def _blended(own: np.ndarray, places: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The types in a factor's places [L, rows, types] and, the more mixed those are, in its own profile [L, types].

    Pure cells tell whose a program is, which its few genes cannot. But in mixed spots an abundant type is everywhere.
    """
    around = places.mean(1)
    mixing = (1 - (places**2).sum(2).mean(1)) / (1 - ((sizes @ around) ** 2).sum() + 1e-9)
    return normalized(around + _OWN_WEIGHT * mixing.clip(0, 1)[:, None] ** 3 * own, 1)


def _places(counts: np.ndarray) -> np.ndarray:
    """The rows of evenly spaced ones of a factor's counts, from its faintest row to its brightest."""
    order = np.argsort(counts)
    passed = np.cumsum(counts[order])
    return order[np.searchsorted(passed, (np.arange(_ROWS) + 0.5) / _ROWS * passed[-1])]


def _deconvolved(counts: np.ndarray, types: Sequence[np.ndarray]) -> np.ndarray:
    """The types' shares of each row's counts."""
    weights, codes = matching.gene_weights(counts.sum(0)), np.zeros(len(counts), np.int32)
    data = Dataset(from_block(sp.csr_array(counts * weights)).select(), np.ones(len(counts)), None, codes, codes)
    nmf = platform.fitted(data, types, np.zeros((len(weights), 0)), weights)
    by_state = nmf.factors * (nmf.genes.loadings / weights[:, None]).sum(0)
    return normalized(by_state @ np.eye(len(types))[platform.owners(types)], 1)
