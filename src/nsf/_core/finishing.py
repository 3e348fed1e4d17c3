"""From a solver's result to a finished fit: weighed, ordered, and with what was set aside."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from nsf._core.model import postprocess
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.model.fitted import Fit, Posterior

if TYPE_CHECKING:
    from nsf._core.selection.found import Found


def assessed(fit: Fit, data: Dataset, model: Model, seed: int, found: "Found | None") -> Fit:
    """A nonnegative fit with its evidence."""
    from nsf._core.selection.assessment import assess

    evidence = assess(data, fit, seed, thorough=model.graded)
    stability = None if found is None else found.stability(fit.factors(fit.posterior))
    return replace(fit, evidence=replace(evidence, stability=stability))


def ordered(fit: Fit, data: Dataset, model: Model) -> Fit:
    """The spatial factors first, and in each role the larger ones."""
    if fit.nonnegative:
        totals = fit.factors(fit.posterior).sum(0)
        fit = replace(fit, loadings=postprocess.without_traces(fit.loadings, totals))
    is_spatial = np.arange(fit.loadings.shape[1]) < fit.n_spatial
    if model.learns_roles and fit.evidence is not None:
        is_spatial = fit.evidence.spatial_share > 0
    order = np.lexsort((-postprocess.shares(fit, data.size_factors), ~is_spatial))
    return fit.reordered(order, int(is_spatial.sum()))


def completed(fit: Fit, whole: Dataset, rows: np.ndarray, genes: np.ndarray) -> Fit:
    """The fit of some rows and genes, for all of them."""
    return _with_all_genes(_with_all_rows(fit, whole, rows), genes, whole.counts.shape[1])


def _with_all_rows(fit: Fit, whole: Dataset, rows: np.ndarray) -> Fit:
    missing = np.flatnonzero(whole.size_factors == 0)
    if not len(missing):
        return fit
    coords, seen = whole.coords, fit.posterior
    guess = fit.at(None if coords is None else coords[missing], whole.sections[missing])
    joined = Posterior(np.vstack([seen.mean, guess.mean]), np.vstack([seen.variance, guess.variance]))
    return replace(fit, posterior=joined.take(np.argsort(np.concatenate([rows, missing]))))


def _with_all_genes(fit: Fit, genes: np.ndarray, n_genes: int) -> Fit:
    loadings, dispersion = (
        np.zeros((n_genes, fit.loadings.shape[1])),
        np.full(n_genes, np.inf if fit.nonnegative else 0.0),
    )
    batch_terms = np.full((len(fit.batch_terms), n_genes), {"exp": 1.0, "softplus": -50.0}.get(fit.link, 0.0))
    loadings[genes], batch_terms[:, genes] = fit.loadings, fit.batch_terms
    dispersion[genes] = fit.dispersion
    return replace(fit, loadings=loadings, batch_terms=batch_terms, dispersion=dispersion)
