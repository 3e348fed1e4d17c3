"""The update of nonnegative loadings, with the priors that a factor can put on its own."""

from collections.abc import Sequence

import numpy as np
from scipy.special import digamma, gammaln, kl_div, xlogy

from nsf._core.model.definition import FIXED, FREE, FactorPrior
from nsf._core.model.postprocess import normalized

FLOOR = 1e-7
"""Of a gene's or a row's total: too little to matter, but an entry of exactly zero could never come back."""
_DIRICHLET = 0.2  # α; under a half it favors few factors


def updated(
    loadings: np.ndarray, counts: np.ndarray, exposure: np.ndarray, factors: Sequence[FactorPrior] = ()
) -> tuple[np.ndarray, float]:
    """W = g / e for the allocated `counts` g and the `exposure` e, all [J, L]; and the log prior before that.

    Without `factors`, all are free.
    """
    counts, log_prior = np.array(counts, np.float64), 0.0
    for index, factor in enumerate(factors):
        if FREE < factor.weight < FIXED:
            counts[:, index], term = _pulled(counts[:, index], loadings[:, index] * exposure[:, index], factor)
            log_prior += term
    if sparse := [index for index, factor in enumerate(factors) if factor.sparse and factor.weight < FIXED]:
        counts[:, sparse], term = _sparse(counts[:, sparse])
        log_prior += term
    new = (counts + FLOOR * counts.sum(1, keepdims=True)) / exposure + 1e-18
    fixed = [index for index, factor in enumerate(factors) if factor.weight == FIXED]
    new[:, fixed] = loadings[:, fixed]
    return new, log_prior


def _pulled(counts: np.ndarray, expected: np.ndarray, factor: FactorPrior) -> tuple[np.ndarray, float]:
    """(g + κ p Σ_j g) / (1 + κ), for the profile p and its weight κ. The log prior is that of so many more counts."""
    added = factor.weight * counts.sum() * normalized(factor.loadings, 0)
    return (counts + added) / (1 + factor.weight), -kl_div(added, factor.weight * expected).sum()


def _sparse(counts: np.ndarray) -> tuple[np.ndarray, float]:
    """Each gene's counts, divided anew in proportion to exp ψ(g + α): its shares under a Dirichlet(α) prior.

    A loading cannot be negative, so its noise is all upward. Summed over the genes that would take the counts of a
    faint factor wherever another is strong. The second value is what it adds to the ELBO to integrate the shares out.
    """
    totals, n_factors = counts.sum(1), counts.shape[1]
    shares = normalized(np.exp(digamma(counts + _DIRICHLET)), 1)
    integrated = (gammaln(counts + _DIRICHLET) - gammaln(_DIRICHLET)).sum()
    integrated -= (gammaln(totals + n_factors * _DIRICHLET) - gammaln(n_factors * _DIRICHLET)).sum()
    return shares * totals[:, None], integrated - xlogy(counts, shares).sum()
