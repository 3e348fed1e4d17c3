"""Which parts of a composition follow a design: a linear model of log shares.

Here S counts the samples, L the parts, and C the columns of the design.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from nsf._core.analysis.least_squares import LeastSquares, unexplained
from nsf._core.runtime.arrays import FEW

_PSEUDOCOUNT = 0.5  # Jeffreys' prior
_PRIOR_CHANGED = 0.4  # the chance that a part changes, before a majority is required not to
_PRIOR_CHANGE = 1.0  # the scale of such a change over the range of the design, in log2
_TINY = 1e-12  # keeps logarithms and ratios finite
_PRIOR_DFS = np.geomspace(0.5, 64, 15)  # from variances that have nothing in common to nearly equal ones


class Estimates(NamedTuple):
    """Each part's log2 fold change, whose error follows Student's t; all [L]."""

    change: np.ndarray
    error: np.ndarray
    df: np.ndarray

    def pvalues(self) -> np.ndarray:
        """Two-sided."""
        return 2 * special.stdtr(self.df, -np.abs(self.change / self.error))

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The lower ends and the upper ones."""
        margin = special.stdtrit(self.df, (1 + level) / 2) * self.error
        return self.change - margin, self.change + margin

    def widened(self, variance: np.ndarray | float) -> "Estimates":
        """With a further error of known variance. The degrees of freedom are Satterthwaite's."""
        growth = 1 + variance / self.error**2
        return Estimates(self.change, self.error * np.sqrt(growth), self.df * growth**2)


def estimate(
    counts: np.ndarray, n_obs: np.ndarray, design: np.ndarray, column: int, subjects: np.ndarray | None = None
) -> Estimates:
    """How the parts of the counts [S, L] change along one column of a design [S, C] of full rank."""
    totals, n_parts = counts.sum(1, keepdims=True), counts.shape[1]
    # One share for all, or a part that two samples lack would seem larger in the shallower one.
    least = _PSEUDOCOUNT / np.quantile(totals, 0.25)
    shares = counts / totals + least
    logs, span = np.log2(shares), np.ptp(design[:, column])
    fitted = LeastSquares.of(design, logs, _sample_weights(logs, design, _noise(counts, n_obs, least)), subjects)
    slopes, (terms, df) = fitted.slopes, fitted.errors(column)
    if not df:
        raise ValueError(
            "The tested change rests on a single subject, so it has no replicates, however many samples that has. "
            "Each group, and each combination, needs two subjects or more."
        )
    # A part that is mostly pseudocount hardly varies, and would pass for well measured.
    made_up = (least / shares.mean(0) / (2 * span)) ** 2

    def against_others(weights: np.ndarray) -> Estimates:
        ratios = _ratios(weights)
        variances, dfs = moderated(np.square(terms @ ratios).sum(0) * span**2, df)
        return Estimates(slopes[column] @ ratios, np.sqrt(variances) / span, dfs).widened(made_up)

    rough = against_others(np.ones(n_parts))
    if n_parts == 2:  # there is only their ratio
        return rough
    rough = against_others(rough.error**-2)
    own_errors = rough.error * np.sqrt(1 - 1 / n_parts)  # without that of the others' mean
    unchanged, doubt = _unchanged(Estimates(slopes[column], own_errors, rough.df), _PRIOR_CHANGE / span)
    return against_others(unchanged / rough.error**2).widened(doubt)


def jointly(
    counts: np.ndarray, n_obs: np.ndarray, design: np.ndarray, columns: list[int], subjects: np.ndarray | None = None
) -> np.ndarray:
    """The p-values [L] of an F-test of several columns. Those are turned so that their slopes are uncorrelated."""
    covariance = np.linalg.inv(design.T @ design)[np.ix_(columns, columns)]
    turned = design.copy()
    turned[:, columns] = design[:, columns] @ np.linalg.cholesky(covariance)
    change, error, df = np.stack([estimate(counts, n_obs, turned, column, subjects) for column in columns], 1)
    return special.fdtrc(len(columns), stats.hmean(df), np.square(change / error).mean(0))


def _ratios(weights: np.ndarray) -> np.ndarray:
    """Column l takes the weighted mean of the other parts from part l, [L, L]."""
    own = np.eye(len(weights))
    others = (1 - own) * weights[:, None]
    return own - others / others.sum(0)


def _unchanged(slopes: Estimates, scale: float) -> tuple[np.ndarray, float]:
    """Each part's chance of having moved only by the shift that is common to all shares.

    Also the variance that the shift has because it is not known which parts those are.
    """
    shifts = np.quantile(slopes.change, np.linspace(0, 1, FEW))  # dense where the slopes are
    gaps = slopes.change - shifts[:, None]  # [shifts, L]
    same = np.log(1 - _PRIOR_CHANGED) + stats.t.logpdf(gaps, slopes.df, scale=slopes.error)
    other = np.log(_PRIOR_CHANGED) + stats.t.logpdf(gaps, 3, scale=np.hypot(slopes.error, scale))
    chances = special.expit(same - other)
    lead = chances.sum(1) - (gaps.shape[1] // 2 + 0.5)
    majority = special.log_ndtr(lead / np.sqrt((chances * (1 - chances)).sum(1) + _TINY))
    posterior = special.softmax(np.logaddexp(same, other).sum(1) + majority + np.log(np.gradient(shifts) + _TINY))
    unchanged = posterior @ chances + _TINY
    variance = posterior @ (shifts - posterior @ shifts) ** 2
    return unchanged, max(variance - 1 / (unchanged / slopes.error**2).sum(), 0)


def _noise(counts: np.ndarray, n_obs: np.ndarray, least: float) -> np.ndarray:
    """The variance of a typical part's log share that comes of few counts and few observations, [S]."""
    share = np.median(counts.sum(0)) / counts.sum()
    expected = share * counts.sum(1)
    of_zeros = np.exp(-expected) * np.log2(1 + share / least) ** 2
    return (1 / (expected + _PSEUDOCOUNT) + 1 / n_obs) / np.log(2) ** 2 + of_zeros


def _sample_weights(logs: np.ndarray, design: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """1 / (the variance between samples + the noise), [S]. The first is never under the median noise."""
    between = np.median(noise)
    weights = 1 / (between + noise)
    x, y = (np.sqrt(weights)[:, None] * each for each in (design, logs - logs.mean(1, keepdims=True)))
    dispersion = np.median(unexplained(y, x)[0]) / (len(x) - x.shape[1])
    return 1 / (between + max(dispersion - 1, 0) / weights.mean() + noise)


def moderated(variances: np.ndarray, df: float) -> tuple[np.ndarray, np.ndarray]:
    """The variances [L] of the parts of a composition, under a common prior, and their new degrees of freedom.

    The prior is Smyth's (2004): 1/σ² ~ χ²(d₀) / (d₀ s₀²). A handful of variances cannot fix d₀ and s₀², so both are
    averaged over a grid, and each 1/σ² gets the gamma law with the mean and the variance of that average.
    """
    variances, n_free = np.maximum(variances, _TINY), len(variances) - 1  # the parts' sum is fixed
    prior_df = _PRIOR_DFS[:, None, None]
    prior_squares = prior_df * np.geomspace(variances.min() / 4, variances.max() * 4, FEW)[:, None]
    shape, rate = (prior_df + df) / 2, (prior_squares + df * variances) / 2  # [d₀, s₀², L]
    evidence = prior_df / 2 * np.log(prior_squares / 2) - shape * np.log(rate) - special.betaln(prior_df / 2, df / 2)
    posterior = special.softmax(n_free * evidence.mean(2, keepdims=True))
    mean = (posterior * shape / rate).sum((0, 1))
    spread = (posterior * shape * (shape + 1) / rate**2).sum((0, 1)) - mean**2
    return 1 / mean, np.minimum(2 * mean**2 / spread, n_free * df)
