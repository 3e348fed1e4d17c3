"""Which type of a reference a factor is. Genes are compared within the slide and within the reference, never across."""

from collections.abc import Sequence

import numpy as np
from scipy.special import kl_div

from nsf._core.model.postprocess import normalized

LEAST_SCORE = 0.28
"""What a match needs. It is far under 1, because a factor may be a small part of its type."""

_AMBIENT = 0.1
"""About the share of a cell's counts that are its neighbors' on a slide."""
_EVEN = 2.0  # times the mean gene's counts: a gene with so many has half the weight of a rare one


def gene_weights(totals: np.ndarray, reliability: np.ndarray | float = 1.0) -> np.ndarray:
    """What each count of a gene is worth; 1 on average. An abundant gene varies between cells far beyond chance."""
    weights = reliability / (totals / totals.mean() + _EVEN)
    return weights / np.average(weights, weights=totals)


def co_occurrence(shares: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """From LDA-style factors [n, L]: each one's counts where each is high, and in all; [L, L + 1]. A sum over rows."""
    return (shares * depths[:, None]).T @ np.column_stack([shares**3, np.ones(len(shares))])


def markers(loadings: np.ndarray, co_occurrence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How much each gene marks each factor, in columns that sum to 1, and its log fold; both [J, L].

    The loadings are in LDA style. The markers are those of the places where a factor is high: a program may be one
    peptide, but its cells also have the genes of their type.
    """
    places, average = np.hsplit(normalized(loadings @ co_occurrence, 0) + 1e-30, [-1])
    evidence = gene_weights(average) * kl_div(places, average) * (places > 1.001 * average)
    return normalized(evidence, 0), np.log(places / average)


def scores(types: Sequence[np.ndarray], loadings: np.ndarray, co_occurrence: np.ndarray) -> np.ndarray:
    """The log fold by which a factor's `markers` stand out in the best of the types, over that on the slide; [L].

    The `types` count by their means, since some state of a type may be its doublets with the very cells that are
    missing.
    """
    profiles, (weights, folds) = np.column_stack([own.sum(1) for own in types]), markers(loadings, co_occurrence)
    in_types = weights.T @ np.log(_AMBIENT + (1 - _AMBIENT) * profiles / profiles.mean(1, keepdims=True))
    return in_types.max(1) / ((weights * folds).sum(0) + 1e-30)
