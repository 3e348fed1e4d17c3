from dataclasses import replace

import numpy as np
from anndata import AnnData

from nsf._adata import results
from nsf._adata.common import Data, options, tables
from nsf._adata.inputs import features, panels
from nsf._adata.inputs.counts import Counts
from nsf._adata.results import Result, changes, columns, extension, keys
from nsf._core.model import postprocess
from nsf._core.model.dataset import Dataset
from nsf._core.runtime import threads

_NEARLY_ABSENT = 0.05  # of the factor that is most present: a fit gives that little even where there is none


def extend(
    adata: Data,
    *,
    layer: str | None = None,
    check_values: bool = True,
    key: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Give loadings and spatial importance to the genes that were left out of a fit.

    Each is regressed on the factors, which stay as they are. It gets its own batch effects if the fit has any, and is
    judged only where its panel was measured. The loadings of a gene with few counts are mostly chance; ranking by
    evidence allows for that. Afterwards :func:`~nsf.get.top_genes` and others take `all_genes=True`.

    Parameters
    ----------
    adata
        Holds a fit, and still the counts that it was made from. It may have been subset.
    layer
        Where the counts are, if they have moved since the fit.
    check_values
        As in :func:`~nsf.tl.nsfh`. Values are not checked if those of the fit were not.
    key, table_key
        Which fit.
    n_jobs
        How many cores to use; by default all.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    The copy if `copy`, else `None`. Writes these slots, with the fit's key for `nsfh`:

    `varm["nsfh_all_loadings"]`
        As `varm["nsfh_loadings"]`, whose rows the fitted genes keep. Zero for genes with no counts, and for antibodies
        and control probes that were not fitted.
    `var["nsfh_all_spatial_importance"]`
        As `var["nsfh_spatial_importance"]`. NaN where the loadings are zero.
    `varm["nsfh_all_totals"]`, `uns["nsfh"]["all_totals"]`
        Sums by gene and by factor, from which :mod:`nsf.get` ranks the genes and changes the style.

    Examples
    --------
    >>> nsf.tl.nsfh(adata, 7, mask_var=adata.var_names.isin(adata.var_names[:80]))
    >>> nsf.tl.extend(adata)
    >>> bool(adata.var["nsfh_all_spatial_importance"].notna().all())
    True
    """
    result = results.read(adata, key, table_key).as_fitted
    fit, model, adata = result.fit, result.model, result.adata
    if fit.link == "softplus":
        raise ValueError("A MEFISTO fit with the Poisson likelihood cannot be extended. Use likelihood='gaussian'.")
    extension.check_free(adata, result.key)
    tables.check_copy(adata, copy=copy)

    with threads.using(n_jobs):
        found = changes.unchanged_counts(result, features.not_genes(adata) & ~result.mask_var, layer, check_values)
        weights = all_loadings(result, found)
    loadings = postprocess.loadings(replace(fit, loadings=weights), model.loading_totals, "spde")
    loadings[result.columns] = result.loadings()
    shares = result.table["spatial_share"].to_numpy() if result.params["importance_by_share"] else None
    importance = np.where(loadings.any(1), postprocess.spatial_importance(fit, loadings, shares), np.nan)
    extended = extension.Extension.of(loadings, found.totals.by_gene, weights @ model.loading_totals)

    adata = tables.writable(adata, copy=copy)
    if f"{result.key}_all_totals" not in adata.varm:
        for name, slot in keys.derived(result.key, "all_totals").items():
            columns.keep_old(adata, slot, name)
    extended.write(adata, result.key, result.entry, importance)
    return adata if copy else None


def all_loadings(result: Result, found: Counts) -> np.ndarray:
    """W for all columns: that of the fit, and for the other genes that have counts their regression."""
    weights = np.zeros((result.adata.n_vars, len(result.table)))
    weights[result.columns] = result.fit.loadings[result.genes]
    if len(others := np.flatnonzero(~result.mask_var & (found.totals.nonzeros_by_gene > 0))):
        weights[others] = _regress(result, found, others)
    return weights


def _regress(result: Result, found: Counts, genes: np.ndarray) -> np.ndarray:
    """W for these columns, from the observations that were measured."""
    from nsf._core.analysis.extension import loadings
    from nsf._core.runtime.jit import announcing_compilation

    fit, model = result.fit, result.model
    found.check_working_copy(genes, bytes_each=12.0)
    rows = np.flatnonzero(result.size_factors)
    in_fit = result.rows[rows]
    factors = fit.factors_at(in_fit)
    if fit.nonnegative:
        _check_presence(result, factors.sum(0) / model.loading_totals)
    measured = panels.find(found.blocks, result.groupings(), "Their loadings come from the rest.").take(rows, genes)
    groups = model.sections[in_fit], model.batches[in_fit], len(model.section_names), len(model.batch_names)
    data = Dataset(found.blocks.select(rows, genes), model.size_factors[in_fit], None, *groups)
    with announcing_compilation():
        weights = loadings(data, measured, fit, factors, in_fit)
    return postprocess.without_traces(weights, model.loading_totals) if fit.nonnegative else weights


def _check_presence(result: Result, presence: np.ndarray) -> None:
    """A subset or a projection can lack a factor, whose loadings are still scaled as in the whole fit."""
    if (absent := presence < _NEARLY_ABSENT * presence.max()).any():
        raise ValueError(
            f"These observations have hardly any of {options.listing(result.table.index[absent], 5)}, so they cannot "
            "tell the new genes' loadings. Run tl.extend on all the data that were fitted."
        )
