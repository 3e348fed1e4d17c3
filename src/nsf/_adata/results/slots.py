"""From a fit to the result slots."""

from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import diagnostics, tables
from nsf._adata.inputs import Input, centroids
from nsf._adata.results import checks, columns, factor_store, flags, occurrence, stored, ties
from nsf._adata.results.alignment import Fingerprints, hash_rows
from nsf._adata.results.params import storable
from nsf._core.model import postprocess
from nsf._core.model.autocorrelation import morans_i
from nsf._core.model.dataset import Dataset
from nsf._core.model.factors import Factors
from nsf._core.model.fitted import Fit
from nsf._core.model.moments import Moments
from nsf._core.runtime import remote


class Destination(NamedTuple):
    """Where a fit goes."""

    key: str
    copy: bool
    store: Path | None  # for its long arrays
    reported: list[diagnostics.Diagnostic]  # on the way there


def write(
    source: Input,
    fit: Fit,
    params: dict[str, Any],
    destination: Destination,
    loading_totals: np.ndarray | None = None,
    names: pd.Index | None = None,
) -> AnnData:
    """Replace all slots of the key. Everything is computed before anything is written."""
    adata, data, (key, copy, store, reported) = source.adata, source.data, destination
    moments = fit.moments(data.size_factors)
    factor_totals = moments.totals
    loading_totals = factor_totals if loading_totals is None else loading_totals
    table = _factor_table(data, fit, moments, key, params["length_scale"])
    table = table if names is None else table.set_axis(names)
    everywhere = Factors(fit, np.arange(len(data.batches)), factor_totals)
    if (by_sample := occurrence.by_sample(everywhere, data)) is not None:
        table = table.assign(**occurrence.of(by_sample))
    table = table.assign(**flags.of_fit(source, everywhere, table, by_sample))
    params = params | {"n_factors": len(table), "n_spatial": fit.n_spatial}
    diagnostics.say(findings := list(checks.of_fit(source, fit, moments, table, params)))
    spatial_shares = table["spatial_share"].to_numpy() if params["importance_by_share"] else None

    data.give_back()  # before the largest array of all
    factors = _factors(fit, data.size_factors == 0 if fit.nonnegative else source.left_out, factor_totals)
    obs_importance = _importance(fit, spatial_shares)
    obs_importance[source.left_out] = np.nan
    loadings, var_importance = np.zeros((adata.n_vars, len(table))), np.full(adata.n_vars, np.nan)
    loadings[source.genes] = postprocess.loadings(fit, loading_totals, "spde")
    var_importance[source.genes] = postprocess.spatial_importance(fit, loadings[source.genes], spatial_shares)
    loadings[source.genes] = ties.made_distinct(loadings[source.genes], data.totals.by_gene)
    effects = np.ones((adata.n_vars, data.n_batches))
    effects[source.genes] = fit.batch_effects.T
    model = stored.Stored(
        fit=fit,
        genes=source.genes,
        gene_rates=data.totals.by_gene / data.size_factors.sum(),
        observation_totals=data.totals.by_observation,
        size_factors=data.size_factors,
        sections=data.sections,
        batches=data.batches,
        section_names=source.section_names,
        batch_names=source.batch_names,
        factor_totals=factor_totals,
        loading_totals=loading_totals,
        obs=Fingerprints(hash_rows(factors), source.name_hashes),
        var=Fingerprints.of(loadings, adata.var_names),
    )
    dumped = stored.dump(model)
    if store is not None:
        factors, files = factor_store.moved(store, factors, dumped)
        params[factor_store.PARAM] = str(store)
    entry = {
        "params": storable(params | source.params),
        "factors": table,
        "elbo": fit.elbo,
        "converged": bool(fit.converged),
        "diagnostics": diagnostics.table(reported + findings),
        "model": dumped,
        "versions": {name: version(name) for name in ("nsf", "anndata", "numba", "numpy", "scipy")},
        "format_version": stored.FORMAT_VERSION,
    }
    if source.left_out.any():
        entry["left_out"] = np.flatnonzero(source.left_out)

    adata = tables.writable(adata, copy=copy)
    if store is not None:
        factor_store.publish(files, store)
    columns.clear_for_fit(adata, key, source.params["counts"])
    adata.obsm[f"X_{key}"], adata.varm[f"{key}_loadings"] = factors, loadings
    adata.obs[f"{key}_spatial_importance"], adata.var[f"{key}_spatial_importance"] = obs_importance, var_importance
    adata.varm.pop(f"{key}_batch_effects", None)
    if source.params["batch_key"] is not None:
        adata.varm[f"{key}_batch_effects"] = effects
    if source.at_centroids and data.coords is not None:
        centroids.write(adata, source.params["spatial_key"], data.coords)
    adata.uns[key] = entry
    return adata


def _factors(fit: Fit, is_blank: np.ndarray, factor_totals: np.ndarray) -> np.ndarray:
    """In SPDE style, and where the posterior is. Blank rows get 0, so the columns sum to 1 with and without them."""
    scale = postprocess.factor_scale(fit, factor_totals, "spde", None)

    def scaled(factors: np.ndarray, blank: np.ndarray) -> np.ndarray:
        factors *= scale
        factors[blank] = 0
        return factors

    return remote.mapped(*fit.on_factors(scaled), is_blank, dtype=np.float64)


def _importance(fit: Fit, spatial_shares: np.ndarray | None) -> np.ndarray:
    """Of what each observation has made. It is linear in the LDA-style factors, so workers need only each factor's."""
    sizes = fit.loadings.sum(0)
    by_factor = postprocess.spatial_importance(fit, np.eye(len(sizes)), spatial_shares)
    if not fit.nonnegative:
        return np.full(len(fit.posterior.mean), by_factor[0])

    def of(factors: np.ndarray, own: np.ndarray | int = 1) -> np.ndarray:
        factors *= own
        return np.minimum(factors @ (sizes * by_factor) / (factors @ sizes), 1)

    return np.concatenate(remote.each(*fit.on_factors(of), *([] if fit.spill is None else [fit.spill.own])))


def _factor_table(data: Dataset, fit: Fit, moments: Moments, key: str, fixed_scale: float | None) -> pd.DataFrame:
    n_factors = fit.loadings.shape[1]
    length_scale, amplitude = np.full((2, n_factors), np.nan)
    if fit.field is not None:
        length_scale[: fit.n_spatial] = fixed_scale or fit.field.length_scale * fit.field.frame.unit
        amplitude[: fit.n_spatial] = fit.field.amplitude
    is_spatial, evidence = np.arange(n_factors) < fit.n_spatial, fit.evidence
    values = {
        "spatial": is_spatial,
        "share": postprocess.shares(fit, moments),
        "morans_i": np.nan if data.coords is None else morans_i(data, fit),
        "length_scale": length_scale,
        "amplitude": amplitude,
        "spatial_share": is_spatial.astype(float) if evidence is None else evidence.spatial_share,
    }
    if evidence is not None and evidence.stability is not None:
        values["stability"] = evidence.stability
    if evidence is not None and evidence.is_grown is not None and evidence.is_grown.any():
        values["grown"] = evidence.is_grown
    if fit.spill is not None and fit.spills:
        values["lineage"] = fit.spill.lineages + 1
    if fit.is_background.any():
        values["background"] = fit.is_background
    return pd.DataFrame(values, index=[f"{key}_{i + 1}" for i in range(n_factors)])
