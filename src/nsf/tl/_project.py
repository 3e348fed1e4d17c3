from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from nsf._adata import inputs, results
from nsf._adata.common import Columns, Data, Seed, options, tables
from nsf._adata.inputs import coordinates, models, panels, pieces
from nsf._adata.inputs.genes import names_of
from nsf._adata.results import Result, cell_types, columns, keys, slots
from nsf._adata.results.params import of_model, to_model
from nsf._core.fitting import Task
from nsf._core.model import postprocess
from nsf._core.model.definition import Reference
from nsf._core.model.fitted import Fit
from nsf._core.runtime import threads
from nsf.methods import Inducing, Neighbors
from nsf.tl._fit import run


def project(
    adata: Data,
    new: Data,
    *,
    key: str | None = None,
    min_overlap: float = 0.5,
    layer: str | None = None,
    check_values: bool = True,
    size_factors: str | ArrayLike | None = "auto",
    spatial_key: Columns | None = None,
    library_key: Columns | None = None,
    batch_key: Columns | None = None,
    panel_key: Columns | None = "auto",
    table_key: str | None = None,
    new_table_key: str | None = None,
    method: Literal["auto", "neighbors", "inducing"] | Neighbors | Inducing = "auto",
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str | None = None,
    progress: bool = True,
    copy: bool = False,
) -> AnnData | None:
    """Find a fit's factors in a new section, with the loadings held fixed.

    Each factor keeps its number, its role and its genes. Genes are matched by name, in any order, and missing ones
    are reported. If the fit has batch effects, the new data get their own.

    Parameters
    ----------
    adata
        Holds the fit. It is not changed.
    new
        Raw counts with coordinates.
    key, table_key
        The fit in `adata`.
    min_overlap
        The share of the fitted genes that `new` must have. Each factor must keep half that share of its markers.
    layer, check_values, new_table_key
        Where the counts are in `new`, as in :func:`~nsf.tl.nsfh`.
    size_factors
        As in :func:`~nsf.tl.nsfh`, but `"auto"` measures depth against the fitted data, on the shared genes. It is all
        ones if those of the fit were.
    spatial_key, library_key, batch_key
        As in :func:`~nsf.tl.nsfh`. By default those of the fit, where `new` has them.
    panel_key, method, rng, n_jobs, progress
        As in :func:`~nsf.tl.nsfh`.
    key_added
        The key of the results in `new`; by default that of the fit.
    copy
        Return a copy of `new` instead of changing it.

    Returns
    -------
    The copy if `copy`, else `None`. Writes the slots of :func:`~nsf.tl.nsfh` into `new`, and the absent genes into
    `uns[key]["missing_genes"]`. Factor columns sum to 1 in each object, so compare the two in LDA style.

    Examples
    --------
    >>> new = fitted[:, ::-1].copy()
    >>> nsf.tl.project(fitted, new)
    """
    reading = inputs.among(locals())
    result, target = results.read(adata, key, table_key), tables.table(new, new_table_key)
    params, fit, key_added = result.params, result.fit, key_added or result.key
    if fit.link == "softplus":
        raise ValueError("A MEFISTO fit with the Poisson likelihood cannot be projected. Use likelihood='gaussian'.")
    model, _ = to_model(params)
    settings, seed = models.method(method, model), options.seed(rng)
    keys.check(target, key_added)
    if (types := result.entry.get(cell_types.ENTRY)) is not None:
        columns.check_labels(target, key_added, cell_types.ENTRY)
    tables.check_copy(target, copy=copy)
    matches = _match_genes(result, target)
    _check_overlap(result, target, int((matches >= 0).sum()), min_overlap)
    n_measured = int(np.count_nonzero(result.model.size_factors))
    fitted_totals = np.where(matches >= 0, result.model.gene_totals[matches], 0).clip(0)
    for name in ("library_key", "batch_key"):
        if reading[name] is None and pieces.are_there(target, params[name]):
            reading[name] = params[name]
    if spatial_key is None:
        is_there = coordinates.present(target, params["spatial_key"])
        reading["spatial_key"] = params["spatial_key"] if is_there else "spatial"
    if automatic := options.is_auto(size_factors) and fit.link != "identity":
        reading["size_factors"] = None
    reading |= {"table_key": new_table_key, "mask_var": matches >= 0}
    unit_depth = (result.model.size_factors == 1).all()
    with threads.using(n_jobs):
        earlier, continuous = panels.Earlier(fitted_totals, n_measured), fit.link == "identity"
        source = inputs.read(new, **reading, spatial=model.n_spatial > 0, continuous=continuous, earlier=earlier)
        genes = matches[source.genes]
        _check_overlap(result, target, len(genes), min_overlap)  # again, without those that were not measured
        _check_markers(result, genes, min_overlap)
        if len(missing := result.gene_names[result.expressed & ~np.isin(result.genes, genes)].to_numpy(object)):
            options.warn(
                f"{len(missing):,} of the {fit.loadings.any(1).sum():,} fitted genes are missing from the new data, "
                f"have only zeros in a section, or have names that repeat: {options.listing(missing, 10)}. The factors "
                "are found from the others."
            )
        has_batches = params["batch_key"] is not None or source.params["batch_key"] is not None
        if automatic and not unit_depth:
            sums = source.data.totals
            depths = sums.by_observation / result.model.gene_rates[genes].sum()
            source = replace(source, data=replace(source.data, size_factors=depths, known_totals=sums))
            source.params["size_factors"] = "auto"
        reference = Reference(fit.loadings[genes], fit.neutral_batch[genes], has_batches)
        task = Task(source.data, model, settings, seed, reference, assessed=True)
        new_params = of_model(params["model"], model, settings, seed) | {"projected": True}
        new_params["importance_by_share"] = params["importance_by_share"]
        totals = result.model.loading_totals

        def write(projected: Fit) -> AnnData:
            what = source, projected, key_added, new_params
            if types is None:
                written = slots.write(*what, copy=copy, loading_totals=totals)
            else:
                written = cell_types.write(*what, types.copy(), result.table.index, copy=copy, loading_totals=totals)
            written.uns[key_added]["missing_genes"] = missing
            return written

        written = run(task, target, write, label=key_added if progress else None)
    return written if copy else None


def _match_genes(result: Result, new: AnnData) -> np.ndarray:
    """For each gene of `new`, its row in the fit or −1."""
    old_names, new_names = names_of(result.adata, None), names_of(new, None)
    places, rows = result.columns[result.expressed], result.genes[result.expressed]
    if new_names.equals(old_names):  # then even repeated names are not in doubt
        matches = np.full(new.n_vars, -1)
        matches[places] = rows
        return matches
    by_name = pd.Series(rows, old_names[places])[~old_names[places].duplicated(keep=False)]
    return np.where(new_names.duplicated(keep=False), -1, by_name.reindex(new_names, fill_value=-1))


def _check_overlap(result: Result, new: AnnData, n_matches: int, min_overlap: float) -> None:
    if not 0 <= min_overlap <= 1:
        raise ValueError(f"min_overlap is a share from 0 to 1, not {min_overlap!r}.")
    names = result.gene_names[result.expressed]
    n_fitted, n_factors = int(result.fit.loadings.any(1).sum()), len(result.table)
    if n_matches < max(min_overlap * n_fitted, n_factors):
        raise ValueError(
            f"Too few genes match: {n_matches:,} of the {n_fitted:,} fitted ones, for {n_factors} factors. The fit "
            f"has {options.listing(names, 3)}; the new data have {options.listing(new.var_names, 3)}. Use the same "
            "kind of names (symbols or Ensembl IDs), each only once, or lower min_overlap."
        )


def _check_markers(result: Result, genes: np.ndarray, min_overlap: float) -> None:
    """Refuse if a factor would be found from genes that say little of it."""
    if not result.fit.nonnegative or len(result.table) == 1:
        return
    specificity = postprocess.loadings(result.fit, result.model.loading_totals, "spde")
    evidence = postprocess.gene_evidence(specificity, result.model.gene_totals).clip(0)
    if (is_lost := evidence[genes].sum(0) < min_overlap / 2 * evidence.sum(0)).any():
        best = evidence[result.genes, is_lost.argmax()] * ~np.isin(result.genes, genes)
        raise ValueError(
            f"The new data lack most markers of {options.listing(result.table.index[is_lost], 5)}, such as "
            f"{result.gene_names[best.argmax()]!r}, or have only zeros for them. If the zeros are true, pass "
            "panel_key=None. Otherwise fit the genes that both have, and project that fit."
        )
