"""A multiplicative effect β for each batch and gene, under a gamma prior with mean 1."""

import numpy as np

PRIOR_COUNTS = 5.0
"""The prior's shape and rate: it weighs as much as this many counts that show no effect."""


def estimate(observed: np.ndarray, activity: np.ndarray, loadings: np.ndarray, *, center: bool = True) -> np.ndarray:
    """β [B, J] from each batch's gene totals [B, J] and its sums of ν times the factors [B, L].

    Effects that raise all the genes of a factor cannot be told from more of that factor, and effects common to all
    batches cannot be told from the loadings. Both are taken out, so that the factors and the loadings carry them.
    """
    expected = activity @ loadings.T
    log_effects = np.log((observed + PRIOR_COUNTS) / (expected + PRIOR_COUNTS))
    if center:
        log_effects -= log_effects.mean(0)
    shares = loadings * activity.sum(0)
    shares /= shares.sum(1, keepdims=True) + 1e-30  # [J, L]
    # Genes count alike once they are well measured, so that a few abundant ones do not set the level.
    weights = np.sqrt(expected.mean(0) / (expected.mean(0) + 20 * PRIOR_COUNTS))[:, None]
    like_a_factor = shares @ np.linalg.lstsq(weights * shares, weights * log_effects.T, rcond=1e-3)[0]
    return np.exp(np.clip(log_effects - like_a_factor.T, -20, 20))


def log_prior(effects: np.ndarray) -> float:
    """The log density of log β, up to the constant that makes it zero at β = 1."""
    return float(PRIOR_COUNTS * (np.log(effects) - effects + 1).sum())
