from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from nsf._adata import inputs, results
from nsf._adata.common import Columns, Data, Seed, diagnostics, options, tables
from nsf._adata.inputs import Input, coordinates, panels, pieces
from nsf._adata.inputs.genes import names_of
from nsf._adata.results import Result, cell_types, columns, names, slots
from nsf._adata.results.params import of_model, to_model
from nsf._core.model import postprocess
from nsf._core.model.definition import FIXED, PULL_OF_EXTRA, PULL_OF_TYPE
from nsf._core.model.fitted import Fit
from nsf.methods import Inducing, Neighbors
from nsf.tl._fit import begin, prepared, run
from nsf.tl._rename import rename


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
    arguments = dict(locals())
    result, target = results.read(adata, key, table_key).as_fitted, tables.table(new, new_table_key)
    params, fit = result.params, result.fit
    types = result.entry[cell_types.ENTRY] if params.get("deconvolved") else None
    if fit.link == "softplus":
        raise ValueError("A MEFISTO fit with the Poisson likelihood cannot be projected. Use likelihood='gaussian'.")
    model, _ = to_model(params)
    with prepared(target, model, arguments | {"key_added": key_added or result.key}) as (job, destination):
        from nsf._core import fitting

        if types is not None:
            columns.check_labels(target, destination.key, cell_types.ENTRY)
        reading = options.among(arguments, inputs.read) | {"table_key": new_table_key}
        source, genes = _read(result, new, target, reading, min_overlap)
        if len(missing := result.gene_names[result.expressed & ~np.isin(result.genes, genes)].to_numpy(object)):
            finding = (
                f"{len(missing):,} of the {fit.loadings.any(1).sum():,} fitted genes are missing from the new data, "
                f"have only zeros in a section, or have names that repeat: {options.listing(missing, 10)}."
            )
            diagnostics.report("missing_genes", len(missing), f"{finding} The factors are found from the others.")
        pulls = np.zeros(model.n_factors)
        if types is not None:
            pulls = np.where(types["extra"].loc[result.table.index], PULL_OF_EXTRA, PULL_OF_TYPE)
        rows = zip(model.factors, fit.loadings[genes].T, pulls, strict=True)
        model = replace(
            model,
            factors=tuple(each._replace(profile=own[:, None], weight=FIXED, pull=t) for each, own, t in rows),
            offsets=fit.neutral_batch[genes],
            is_new_batch=params["batch_key"] is not None or source.params["batch_key"] is not None,
        )
        new_params = of_model(params["model"], model, job)
        new_params |= {"projected": True, "importance_by_share": params["importance_by_share"]}

        def write(projected: Fit) -> AnnData:
            what, totals = (source, projected, new_params, destination), result.model.loading_totals
            if types is None:
                written = slots.write(*what, totals)
            else:
                written = cell_types.write(*what, types.copy(), names=result.table.index, loading_totals=totals)
            written.uns[destination.key]["missing_genes"] = missing
            _carry_names(result.table, written, destination.key)
            return written

        begin(source, model, job)
        written = run(fitting.project, source, model, job, write)
    return written if copy else None


def _read(result: Result, new: Data, table: AnnData, reading: dict, min_overlap: float) -> tuple[Input, np.ndarray]:
    """The new data as the fit would have read them, and the fit's row of each of their genes."""
    params, stored, matches = result.params, result.model, _match_genes(result, table)
    _check_overlap(result, table, int((matches >= 0).sum()), min_overlap)
    for name in ("library_key", "batch_key"):
        if reading[name] is None and pieces.are_there(table, params[name]):
            reading[name] = params[name]
    if reading["spatial_key"] is None:
        is_there = coordinates.present(table, params["spatial_key"])
        reading["spatial_key"] = params["spatial_key"] if is_there else "spatial"
    reading |= {"spatial": result.fit.n_spatial > 0, "continuous": result.fit.link == "identity"}
    if automatic := options.is_auto(reading["size_factors"]) and not reading["continuous"]:
        reading["size_factors"] = None
    totals = np.where(matches >= 0, stored.gene_totals[matches], 0).clip(0)
    earlier = panels.Earlier(totals, int(np.count_nonzero(stored.size_factors)))
    source = inputs.read(new, **reading, mask_var=matches >= 0, earlier=earlier)
    genes = matches[source.genes]
    _check_overlap(result, table, len(genes), min_overlap)  # again, without those that were not measured
    _check_markers(result, genes, min_overlap)
    if automatic and not (stored.size_factors == 1).all():
        sums = source.data.totals
        depths = sums.by_observation / stored.gene_rates[genes].sum()
        source = replace(source, data=replace(source.data, size_factors=depths, known_totals=sums))
        source.params["size_factors"] = "auto"
    return source, genes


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


def _carry_names(table: pd.DataFrame, new: AnnData, key: str) -> None:
    """The user's names, and what is set aside."""
    own = new.uns[key]["factors"]
    if names.SET_ASIDE in table:
        own[names.SET_ASIDE] = names.are_set_aside(table)
    if names.NAME in table:
        rename(new, pd.Series(names.of(table), own.index), key=key)
