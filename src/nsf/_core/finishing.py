"""From a solver's result to a finished fit: ordered, and with what was set aside."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nsf._core.model import postprocess
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.model.fitted import Fit, Posterior
from nsf._core.model.spill import Spill
from nsf._core.runtime import chunks, remote
from nsf._core.runtime.arrays import inverted


class Order(NamedTuple):
    """Of a fit's factors."""

    columns: np.ndarray
    n_spatial: int


def ranked(fit: Fit, data: Dataset, model: Model) -> tuple[Fit, Order]:
    """The fit without traces in its loadings, and its order: spatial factors first, and in each role larger ones."""
    moments = fit.moments(data.size_factors)
    if fit.nonnegative:
        fit = replace(fit, loadings=postprocess.without_traces(fit.loadings, moments.totals))
    is_spatial = np.arange(fit.loadings.shape[1]) < fit.n_spatial
    if model.learns_roles and fit.evidence is not None:
        is_spatial = fit.evidence.spatial_share > 0
    return fit, Order(np.lexsort((-postprocess.shares(fit, moments), ~is_spatial)), int(is_spatial.sum()))


def completed(fit: Fit, whole: Dataset, order: Order | None) -> Fit:
    """The fit of the rows and genes that took part, for all of them. Ordering it here saves a copy of the posterior."""
    order = order or Order(np.arange(fit.loadings.shape[1]), fit.n_spatial)
    fit = fit.reordered(*order) if whole.size_factors.all() else _with_all_rows(fit, whole, order)
    n_genes = whole.counts.shape[1]
    return _with_all_genes(fit, whole.totals.nonzeros_by_gene > 0) if len(fit.loadings) < n_genes else fit


def _with_all_rows(fit: Fit, whole: Dataset, order: Order) -> Fit:
    rows = np.flatnonzero(whole.size_factors)
    missing, coords, seen = np.flatnonzero(whole.size_factors == 0), whole.coords, fit.posterior
    light = replace(fit, posterior=fit.pooled()).reordered(*order)
    guess = fit.at(None if coords is None else coords[missing], whole.sections[missing]).reordered(order.columns)
    other = np.s_[:, order.n_spatial :]  # they may have been fitted as spatial
    guess.mean[other], guess.variance[other] = light.posterior.mean[other], light.posterior.variance[other]

    def joined(measured: np.ndarray, guessed: np.ndarray) -> np.ndarray:
        if remote.is_remote(measured):
            return remote.selected(
                np.concatenate([measured[:, order.columns], guessed]), inverted(np.append(rows, missing))
            )
        out = np.empty((len(whole.size_factors), len(order.columns)), np.result_type(measured, guessed))
        out[missing] = guessed

        def fill(run: slice) -> None:
            out[rows[run]] = measured[run].take(order.columns, 1)

        chunks.each(fill, len(rows))
        return out

    if light.spill is not None:
        own = Spill.of_background(light.is_background, len(whole.size_factors), 0).own
        own[rows] = light.spill.own
        light = replace(light, spill=replace(light.spill, own=own))
    posterior = Posterior(joined(seen.mean, guess.mean), joined(seen.variance, guess.variance))
    return replace(light, posterior=posterior, field=light.field and light.field.among(rows))


def _with_all_genes(fit: Fit, genes: np.ndarray) -> Fit:
    n_genes = len(genes)
    loadings = np.zeros((n_genes, fit.loadings.shape[1]))
    dispersion = np.full(n_genes, np.inf if fit.nonnegative else 0.0)
    batch_terms = np.full((len(fit.batch_terms), n_genes), {"exp": 1.0, "softplus": -50.0}.get(fit.link, 0.0))
    loadings[genes], batch_terms[:, genes] = fit.loadings, fit.batch_terms
    dispersion[genes] = fit.dispersion
    return replace(fit, loadings=loadings, batch_terms=batch_terms, dispersion=dispersion)
