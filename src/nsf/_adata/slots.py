"""From a fit to the result slots."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata import centroids, doubts, keys, stored, tables
from nsf._adata.alignment import Fingerprints
from nsf._adata.inputs import Input
from nsf._adata.params import storable
from nsf._core.model import postprocess
from nsf._core.model.dataset import Dataset
from nsf._core.model.fitted import Fit


def write(
    source: Input, fit: Fit, key: str, params: dict[str, Any], *, copy: bool, loading_totals: np.ndarray | None = None
) -> AnnData:
    """Replace all slots of `key`. Everything is computed before anything is written."""
    adata, data = source.adata, source.data
    factors = fit.factors(fit.posterior)
    measured = slice(None) if data.size_factors.all() else data.size_factors > 0
    factor_totals = factors[measured].sum(0)
    loading_totals = factor_totals if loading_totals is None else loading_totals
    table = _factor_table(data, fit, factors[measured], key, params["length_scale"])
    params = params | {"n_factors": len(table), "n_spatial": fit.n_spatial}
    doubts.warn(fit, factors[measured], table, params)
    spatial_shares = table["spatial_share"].to_numpy() if params["auto_n_spatial"] else None

    by_observation = factors * postprocess.factor_scale(fit, factors, factor_totals, "lda")
    obs_importance = postprocess.spatial_importance(fit, by_observation, spatial_shares)
    del by_observation
    factors *= postprocess.factor_scale(fit, factors, factor_totals, "spde")
    if fit.nonnegative:
        factors[data.size_factors == 0] = 0  # so that the columns sum to 1 with and without them
    loadings, var_importance = np.zeros((adata.n_vars, len(table))), np.full(adata.n_vars, np.nan)
    loadings[source.genes] = postprocess.loadings(fit, loading_totals, "spde")
    var_importance[source.genes] = postprocess.spatial_importance(fit, loadings[source.genes], spatial_shares)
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
        obs=Fingerprints.of(factors, adata.obs_names),
        var=Fingerprints.of(loadings, adata.var_names),
    )
    entry = {
        "params": storable(params | source.params),
        "factors": table,
        "elbo": fit.elbo,
        "converged": bool(fit.converged),
        "model": stored.dump(model),
        "format_version": stored.FORMAT_VERSION,
    }

    adata = tables.writable(adata, copy=copy)
    keys.remove_derived(adata, key)
    adata.obsm[f"X_{key}"], adata.varm[f"{key}_loadings"] = factors, loadings
    adata.obs[f"{key}_spatial_importance"], adata.var[f"{key}_spatial_importance"] = obs_importance, var_importance
    adata.varm.pop(f"{key}_batch_effects", None)
    if source.params["batch_key"] is not None:
        adata.varm[f"{key}_batch_effects"] = effects
    if source.at_centroids and data.coords is not None:
        centroids.write(adata, source.params["spatial_key"], data.coords)
    adata.uns[key] = entry
    return adata


def _factor_table(data: Dataset, fit: Fit, factors: np.ndarray, key: str, fixed_scale: float | None) -> pd.DataFrame:
    """From the factors at the measured observations."""
    n_factors = factors.shape[1]
    length_scale, amplitude = np.full((2, n_factors), np.nan)
    if fit.field is not None:
        length_scale[: fit.n_spatial] = fixed_scale or fit.field.length_scale * fit.field.frame.unit
        amplitude[: fit.n_spatial] = fit.field.amplitude
    is_spatial, evidence = np.arange(n_factors) < fit.n_spatial, fit.evidence
    columns = {
        "spatial": is_spatial,
        "share": postprocess.shares(fit, data.size_factors),
        "morans_i": np.nan if data.coords is None else data.measured_locations.morans_i(factors),
        "length_scale": length_scale,
        "amplitude": amplitude,
        "spatial_share": is_spatial.astype(float) if evidence is None else evidence.spatial_share,
    }
    if evidence is not None and evidence.stability is not None:
        columns["stability"] = evidence.stability
    return pd.DataFrame(columns, index=[f"{key}_{i + 1}" for i in range(n_factors)])
