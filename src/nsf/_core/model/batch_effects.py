"""A multiplicative effect β for each batch and gene, under a gamma prior with mean 1."""

import numpy as np

PRIOR_COUNTS = 5.0
"""The prior's shape and rate: it weighs as much as this many counts that show no effect."""

_STEPS = 60  # of the lasso: its error falls with their square
_LEAST_BOUND = np.log(2)  # twofold effects are common between runs, however quiet the other genes are
_MEDIANS = 3.5  # of the sizes of a batch's log effects: 2.4 standard deviations, if they are Gaussian


def estimate(observed: np.ndarray, expected: np.ndarray, *, center: bool = True) -> np.ndarray:
    """β from each batch's gene totals and what they would be with no effects; all [B, J].

    With `center`, what all batches have in common is left to the loadings.
    """
    effects = (observed + PRIOR_COUNTS) / (expected + PRIOR_COUNTS)
    return effects / np.exp(np.log(effects).mean(0)) if center else effects


def unlike_the_factors(effects: np.ndarray, counts: np.ndarray, *, strict: bool) -> np.ndarray:
    """β without the part that raises all genes of a factor, given each factor's counts of each gene [J, L].

    The data can hardly tell that part from more of the factor. A section with more white matter should get more of that
    factor, not an effect on the myelin genes. But the effects on a few genes do not average out, so unless `strict`
    it leaves as much of it as independent effects could give.
    """
    totals = counts.sum(1, keepdims=True)
    shares = counts / (totals + 1e-30)
    # Genes count alike once they are well measured, so that a few abundant ones do not set the level.
    weights = np.sqrt(totals / (totals + 20 * PRIOR_COUNTS * len(effects)))
    design, logs = weights * shares, weights * np.log(effects).T
    levels = np.linalg.lstsq(design, logs, rcond=1e-2)[0]
    if not strict:
        levels = _lasso(design, logs, _reach(np.log(effects) - (shares @ levels).T).T)
    return effects / np.exp(np.clip(shares @ levels, -20, 20)).T


def technical(effects: np.ndarray, counts: np.ndarray, *, strict: bool = False) -> np.ndarray:
    """The part of β that cannot change what a factor is, or how much there is of it. It keeps each batch's depth."""
    effects = effects / np.exp(np.median(np.log(effects), axis=1, keepdims=True))
    effects = unlike_the_factors(effects, counts, strict=strict)
    effects = bounded(effects, like=effects)
    return effects / np.average(effects, axis=1, weights=counts.sum(1) + 1e-30, keepdims=True)


def bounded(effects: np.ndarray, *, like: np.ndarray) -> np.ndarray:
    """β within the range that most of some effects [B, any] keep to in each batch.

    What is technical touches all genes somewhat. A few that stand far out from those are biology, left to the factors.
    """
    bounds = np.exp(np.maximum(_reach(np.log(like)), _LEAST_BOUND))
    return np.clip(effects, 1 / bounds, bounds)


def _reach(logs: np.ndarray) -> np.ndarray:
    return _MEDIANS * np.median(np.abs(logs), axis=1, keepdims=True)


def _lasso(design: np.ndarray, targets: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Coefficients that leave no target's residual longer than its `reach` along any column, by accelerated descent.

    scikit-learn's would be called for each batch in each iteration of a fit.
    """
    lengths = np.linalg.norm(design, axis=0) + 1e-30
    gram, cross = (design / lengths).T @ (design / lengths), (design / lengths).T @ targets
    step, found = 1 / max(float(np.linalg.norm(gram, 2)), 1), np.zeros_like(cross)
    ahead = found
    for i in range(_STEPS):
        moved, before = ahead + step * (cross - gram @ ahead), found
        found = moved - np.clip(moved, -step * reach, step * reach)
        ahead = found + i / (i + 3) * (found - before)
    return found / lengths[:, None]


def of_totals(observed: np.ndarray) -> np.ndarray:
    """A first guess at the technical β, as if the average profile were the only factor."""
    if len(observed) == 1:
        return np.ones_like(observed)
    by_gene = observed.sum(0)
    return technical(estimate(observed, np.outer(observed.sum(1), by_gene / by_gene.sum())), by_gene[:, None])


def log_prior(effects: np.ndarray) -> float:
    """The log density of log β, up to the constant that makes it zero at β = 1."""
    return float(PRIOR_COUNTS * (np.log(effects) - effects + 1).sum())
