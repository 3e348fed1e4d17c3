"""Variances that lend each other strength."""

import numpy as np
from scipy import special

_PRIOR_DFS = np.geomspace(0.5, 64, 15)
_N_SCALES = 100
_LEAST = 1e-12


def moderated(variances: np.ndarray, df: int) -> tuple[np.ndarray, np.ndarray]:
    """The variances [L] of the parts of a composition, under a common prior, and their new degrees of freedom.

    The prior is Smyth's (2004): 1/σ² ~ χ²(d₀) / (d₀ s₀²). A handful of variances cannot fix d₀ and s₀², so both are
    averaged over a grid, and each 1/σ² gets the gamma law with the mean and the variance of that average.
    """
    variances, n_free = np.maximum(variances, _LEAST), len(variances) - 1  # the parts' sum is fixed
    prior_df = _PRIOR_DFS[:, None, None]
    prior_squares = prior_df * np.geomspace(variances.min() / 4, variances.max() * 4, _N_SCALES)[:, None]
    shape, rate = (prior_df + df) / 2, (prior_squares + df * variances) / 2  # [d₀, s₀², L]
    evidence = prior_df / 2 * np.log(prior_squares / 2) - shape * np.log(rate) - special.betaln(prior_df / 2, df / 2)
    posterior = special.softmax(n_free * evidence.mean(2, keepdims=True))
    mean = (posterior * shape / rate).sum((0, 1))
    spread = (posterior * shape * (shape + 1) / rate**2).sum((0, 1)) - mean**2
    return 1 / mean, np.minimum(2 * mean**2 / spread, n_free * df)
