"""Which type of a reference a factor is. Genes are compared within the slide and within the reference, never across."""

import numpy as np
from scipy.special import kl_div

from nsf._core.model.postprocess import normalized
from nsf._core.model.states import States

LEAST_FOLD = 1.55
"""What a match needs."""

_EVEN = 2.0  # times the mean gene's counts: a gene with so many has half the weight


def gene_weights(totals: np.ndarray) -> np.ndarray:
    """What each count of a gene is worth; 1 on average. An abundant gene varies between cells far beyond chance."""
    weights = 1 / (totals / totals.mean() + _EVEN)
    return weights / np.average(weights, weights=totals)


def company(shares: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """From LDA-style factors [n, L]: the counts of each, where each is high and in all, [L, L + 1]. A sum over rows."""
    return (shares * depths[:, None]).T @ np.column_stack([shares**3, np.ones(len(shares))])


def folds(states: States, loadings: np.ndarray, company: np.ndarray) -> np.ndarray:
    """How many times more each type has of a factor's markers than the average type has, [L, types].

    The factors have LDA-style `loadings`. The markers are those of the places where a factor is high: a
    program may be one peptide, but its cells also have the genes of their type. A type's best state counts.
    """
    places, average = np.hsplit(normalized(loadings @ company, 0) + 1e-30, [-1])
    markers = normalized(gene_weights(average) * kl_div(places, average) * (places > average), 0)
    by_state = markers.T @ np.log(states.profiles / states.means.mean(1, keepdims=True))
    return np.exp(np.maximum.reduceat(by_state, np.unique(states.owners, return_index=True)[1], axis=1))
