"""A multiplicative effect β for each batch and gene, under a gamma prior with mean 1."""

import numpy as np

PRIOR_COUNTS = 5.0
"""The prior's shape and rate: it weighs as much as this many counts that show no effect."""

_LEAST_BOUND = np.log(2)
_MEDIANS = 3.0  # of the sizes of a batch's log effects: two standard deviations, if they are Gaussian


def estimate(observed: np.ndarray, expected: np.ndarray, *, center: bool = True) -> np.ndarray:
    """β from each batch's gene totals and what they would be with no effects; all [B, J].

    With `center`, what all batches have in common is left to the loadings.
    """
    effects = (observed + PRIOR_COUNTS) / (expected + PRIOR_COUNTS)
    return effects / np.exp(np.log(effects).mean(0)) if center else effects


def unlike_the_factors(effects: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """β without the part that raises all genes of a factor, given each factor's counts of each gene [J, L].

    The data can hardly tell that part from more of the factor, so a fit leaves it where the start has put it. A
    section with more white matter should get more of that factor, not an effect on the myelin genes.
    """
    totals = counts.sum(1, keepdims=True)
    shares = counts / (totals + 1e-30)
    # Genes count alike once they are well measured, so that a few abundant ones do not set the level.
    weights = np.sqrt(totals / (totals + 20 * PRIOR_COUNTS * len(effects)))
    levels = np.linalg.lstsq(weights * shares, weights * np.log(effects).T, rcond=1e-2)[0]
    return effects / np.exp(np.clip(shares @ levels, -20, 20)).T


def technical(effects: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The part of β that cannot change what a factor is, given each factor's counts of each gene [J, L].

    What is technical touches all genes somewhat. A few genes that stand far out from those are a batch's biology, and
    are left to the factors.
    """
    effects = unlike_the_factors(effects, counts)
    return bounded(effects, like=effects)


def bounded(effects: np.ndarray, *, like: np.ndarray) -> np.ndarray:
    """β within the range that most of some effects [B, any] keep to in each batch."""
    bounds = np.exp(np.maximum(_MEDIANS * np.median(np.abs(np.log(like)), axis=1, keepdims=True), _LEAST_BOUND))
    return np.clip(effects, 1 / bounds, bounds)


def of_totals(observed: np.ndarray) -> np.ndarray:
    """A first guess at the technical β, as if the average profile were the only factor."""
    if len(observed) == 1:
        return np.ones_like(observed)
    by_gene = observed.sum(0)
    return technical(estimate(observed, np.outer(observed.sum(1), by_gene / by_gene.sum())), by_gene[:, None])


def log_prior(effects: np.ndarray) -> float:
    """The log density of log β, up to the constant that makes it zero at β = 1."""
    return float(PRIOR_COUNTS * (np.log(effects) - effects + 1).sum())
