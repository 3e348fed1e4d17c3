"""Measuring a fit's `Uncertainty` on a sample of its rows. docs/mathematics.md has the reasons."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.model.expectation import Expectation
from nsf._core.model.fitted import Fit, Posterior
from nsf._core.model.postprocess import NEGLIGIBLE_SHARE
from nsf._core.model.sampling import DENSE, evenly
from nsf._core.model.uncertainty import Uncertainty, height_of
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import FEW

_LEAST_PRIOR = 0.01  # of a posterior precision, so that twins have a finite variance
_FLOOR_QUANTILE = 0.02  # a minimum would be that of the noise
_HALVINGS = 9  # of the range of log a, which finds a to within 1%


def measure(data: Dataset, model: Model, fit: Fit) -> Uncertainty:
    """Given the data that it was fitted to. The types of a reference cannot be mixed anew."""
    n_factors, moments = fit.loadings.shape[1], fit.moments(data.size_factors)
    genes, measured = np.flatnonzero(fit.loadings.any(1)), np.flatnonzero(data.size_factors)
    if not fit.nonnegative:
        seen = fit.posterior.take(measured[evenly(len(measured), FEW)])
        loadings = fit.loadings[genes]
        information = loadings.T / fit.dispersion[genes] @ loadings
        inflation = _log_inflation(information, seen.variance).mean(0)
        nothing = np.zeros(n_factors), np.zeros((n_factors, n_factors))
        return Uncertainty(moments.mean, np.stack([inflation] * 2), _spread(seen), *nothing)

    # Rows are spaced by how much of each factor they hold, so that the rare ones are seen too.
    totals, n_rows = moments.weighted_totals, np.clip(int(DENSE.nonzeros) // len(genes), FEW, DENSE.rows)
    rows = measured[evenly(len(measured), n_rows, weights=fit.presence(data.size_factors, totals)[measured])]
    seen, batches = fit.posterior.take(rows), data.batches[rows]
    work = partial(_of_counts, fit.genes_only, seen, data.size_factors[rows], batches, moments.mean, totals)
    return data.counts.with_sample(rows, partial(work, all(factor.is_wide for factor in model.factors)))


def _of_counts(
    fit: Fit,
    seen: Posterior,
    depths: np.ndarray,
    batches: np.ndarray,
    level: np.ndarray,
    totals: np.ndarray,
    are_types: bool,
    sample: sp.csr_array,
) -> Uncertainty:
    genes = np.flatnonzero(fit.loadings.any(1))
    x, w = fit.factors(seen) / level, fit.loadings[genes] * level
    y, activity = sample[:, genes].toarray(), depths[:, None] * x  # [n, J], [n, L]
    expectation = Expectation(w, fit.batch_terms[:, genes])
    expected = expectation.counts(activity, batches) + 1e-12
    weights = expectation.effects[batches] ** 2 / expected  # the Fisher information of a rate, [n, J]

    some = slice(None, None, len(x) // FEW + 1)
    information = np.array([(w.T * g) @ w * np.outer(a, a) for g, a in zip(weights[some], activity[some], strict=True)])
    inflation = _lines(height_of(x[some]), _log_inflation(information, seen.variance[some]))

    excess, counts = ((y - expected) ** 2 - y) * weights / expected, activity * expectation.factor_exposure()[batches]
    overdispersion = (activity**2 * (excess @ w**2)).sum(0) / ((counts**2).sum(0) + 1e-30)

    mixing = np.zeros((len(level), len(level)))
    if not are_types:
        precision = weights.T @ activity**2 * (totals / level / activity.sum(0))  # of the loadings, from all rows
        above, below = _room_in_loadings(w, precision), _room_in_factors(x)
        mixing = (above**2 - above * below + below**2) / 3  # of a part that is uniform from −below to above
        np.fill_diagonal(mixing, 0)
    return Uncertainty(level, inflation, _spread(seen), overdispersion.clip(0, 1), mixing)


def _spread(seen: Posterior) -> np.ndarray:
    return seen.mean.var(0, dtype=np.float64) + seen.variance.mean(0, dtype=np.float64)


def _log_inflation(information: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Log (P⁻¹)_ll P_ll in each row, for P = H + the diagonal prior that gives the fit's variances, [n, L]."""
    precision = 1 / np.maximum(variance.astype(np.float64), 1e-12)
    of_data = np.diagonal(information, axis1=-2, axis2=-1)
    prior = np.maximum(precision - of_data, _LEAST_PRIOR * np.maximum(precision, of_data))
    roots = np.sqrt(prior + of_data)
    correlations = (information + prior[:, None] * np.eye(prior.shape[1])) / roots[:, None] / roots[..., None]
    return np.log(np.diagonal(np.linalg.inv(correlations), axis1=1, axis2=2))


def _lines(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each column's regression line at 0 and at 1, within the range of y, [2, L]."""
    centered = x - x.mean(0)
    slope = (centered * y).sum(0) / ((centered**2).sum(0) + 1e-12)
    return np.clip(y.mean(0) + slope * (np.array([[0.0], [1.0]]) - x.mean(0)), 0, y.max(0).clip(0))


def _room_in_loadings(w: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The largest a, [L, L], for which w_k − a w_l is negative by no more than its noise. By bisection of log a."""

    def of(profile: np.ndarray) -> np.ndarray:
        log_part = np.full(w.shape[1], step := np.log(NEGLIGIBLE_SHARE) / 2)
        for _ in range(_HALVINGS):
            lacking = np.maximum(np.outer(profile, np.exp(log_part)) - w, 0)
            fits = (lacking**2 * precision).sum(0) <= np.count_nonzero(lacking, axis=0)
            log_part += np.where(fits, -1, 1) * (step := step / 2)
        return np.exp(log_part)

    return np.array([of(profile) for profile in w.T])


def _room_in_factors(x: np.ndarray) -> np.ndarray:
    """The largest a, [L, L], for which x_l − a x_k is positive at nearly all of x_k."""
    rows = np.ascontiguousarray(x.T)

    def lowest(other: np.ndarray) -> np.ndarray:
        """The weighted quantiles of the ratios. NumPy's would take a stable sort, which is many times as slow."""
        order = np.argsort(ratios := rows / other)
        places = (other[order].cumsum(1) < _FLOOR_QUANTILE * other.sum()).sum(1)
        return ratios[(each := np.arange(len(rows))), order[each, places]]

    return np.transpose(threads.run(lowest, rows)).clip(0, 1)
