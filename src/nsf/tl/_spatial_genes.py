from functools import partial

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from nsf._adata.common import Columns, Data, options, tables
from nsf._adata.inputs import counts, features, outside, overlap, panels, pieces, spots
from nsf._adata.inputs.layout import Layout
from nsf._adata.results import changes, columns, keys
from nsf._adata.results.finding import fit_or_remains, layout_of
from nsf._core.analysis.neighborhoods import N_PATCHES
from nsf._core.runtime import threads
from nsf._core.runtime.isolation import undisturbed
from nsf._core.space.geometry import Locations, locate
from nsf.tl._purify import without_background


def spatial_genes(
    adata: Data,
    *,
    layer: str | None = None,
    check_values: bool = True,
    size_factors: str | ArrayLike | None = "auto",
    spatial_key: Columns | None = None,
    library_key: Columns | None = None,
    batch_key: Columns | None = None,
    panel_key: Columns | None = "auto",
    key: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Score every gene by whether it has a spatial pattern at all.

    The score is the share of the gene's Poisson deviance that is explained by predicting each spot from the gene's
    counts at its neighbors. A gain that chance could give is discounted, so a flat or scattered gene scores about 0.
    Differences between sections or batches are no pattern, and neither is one that only follows the size factors.

    Where counts spill from cell to cell, the neighbors within its reach are left out. So a pattern must be some five
    cells wide there.

    A pattern that no factor has still scores, and no fit is needed. If there is one, it says whether counts spill, its
    background is taken off them, and it supplies the counts, size factors, coordinates, sections and batches that are
    not named here. One that no longer applies to the AnnData supplies only its keys.

    Parameters
    ----------
    adata
        Raw counts with coordinates.
    layer, check_values, size_factors, spatial_key, library_key, batch_key, panel_key
        As in :func:`~nsf.tl.nsfh`. By default those of the fit, if there is one. With `layer` or
        `check_values=False` the counts may be any others, so they get size factors of their own.
    key, table_key
        Which fit. Without any, `key` only names the column, and is `"nsfh"` by default.
    n_jobs
        How many cores to use; by default all.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    The copy if `copy`, else `None`. Writes `var["nsfh_spatial_deviance"]`, with the fit's key for `nsfh`: from 0 to 1,
    and above 0.01 for a pattern. Counting noise is part of the deviance, and a gene that is seen in under ten
    observations scores about 0. `var["nsfh_spatial_pvalue"]` tests that the gene has no pattern, and
    `var["nsfh_spatial_padj"]` is that after Benjamini and Hochberg's adjustment. Antibodies and control probes that
    were not fitted are NaN in all three.

    Examples
    --------
    >>> adata.X[:, 0] = adata.X[:, 0].mean().round()
    >>> nsf.tl.spatial_genes(adata)
    >>> (adata.var["nsfh_spatial_deviance"].iloc[:3] > 0.01).tolist()
    [False, True, True]
    """
    table = tables.table(adata, table_key)
    key, result, usual_keys = fit_or_remains(table, key)
    keys.check_name(key, "key")
    for column in (names := [f"{key}_spatial_{name}" for name in ("deviance", "pvalue", "padj")]):
        keys.check_case(table, "var", column)
    tables.check_copy(table, copy=copy)
    with undisturbed():
        from scipy.stats import false_discovery_control

        from nsf._core.analysis.spatial_deviance import explained
        from nsf._core.runtime.jit import announcing_compilation

    with threads.using(n_jobs), announcing_compilation():
        given = {"spatial_key": spatial_key, "library_key": library_key, "batch_key": batch_key}
        layout = layout_of(adata, table, result, usual_keys, **given)
        if result and options.is_auto(panel_key):
            panel_key = result.panel_key
        layout = overlap.kept_apart(layout, layout.batches.within(layout.sections))
        apart = layout.batches.within(layout.sections)

        ignored = features.not_genes(table) & (result is None or ~result.mask_var)
        # A fit says nothing about other counts, or about any if it was made from continuous data.
        if result is None or layer is not None or not check_values or result.fit.link == "identity":
            found, depths, own = counts.find(table, layer, check_values=check_values, ignored=ignored), None, None
        else:
            found, depths = changes.unchanged_counts(result, ignored), result.size_factors
            if (is_off := outside.off_tissue(table) & (depths > 0)).any():  # marked since
                found, depths = found.without_rows(is_off), depths * ~is_off
            own = without_background(result, found)
        codes, measured = panels.find(found.blocks, layout.groupings(panel_key), "They are scored in the rest.")
        if depths is None or not options.is_auto(size_factors):
            depths = spots.size_factors(table, options.unset(size_factors), _on_all_panels(found, np.all(measured, 0)))
        found, spills = own or found, result.fit.spills if result and result.params["spill"] else None
        nonzeros, score = found.totals.nonzeros_by_gene, partial(explained, size_factors=depths, spills=spills)
        scores = score(found.blocks, nonzeros, locations=_locations(layout, apart, depths > 0))
        if len(partly := np.flatnonzero(~measured.all(0))):  # a panel's edge is no pattern of theirs
            by_panel = _locations(layout, pieces.factorize(codes).within(apart), depths > 0)
            scores[:, partly] = score(found.blocks.select(columns=partly), nonzeros[partly], locations=by_panel)
    table, written = tables.writable(table, copy=copy), np.full((len(names), table.n_vars), np.nan)
    written[:, ~ignored] = *scores[:, ~ignored], false_discovery_control(scores[1, ~ignored])
    columns.make_room(table, "var", names)
    for column, values in zip(names, written, strict=True):
        table.var[column] = values
    return table if copy else None


def _on_all_panels(found: counts.Counts, shared: np.ndarray) -> counts.Counts:
    """The counts that set the size factors, as in a fit."""
    return found if shared.all() or not found.totals.by_gene[shared].any() else found.without(~shared)


def _locations(layout: Layout, apart: pieces.Groups, measured: np.ndarray) -> Locations:
    """Each batch and panel of a section is a section of its own."""
    assert layout.coords is not None
    codes, kinds = pd.factorize(apart.codes[measured], sort=True)
    locations = locate(layout.coords[measured], codes, len(kinds)) if measured.any() else None
    if locations is None or np.diff(locations.edges).max() <= N_PATCHES:
        raise ValueError(
            f"Predicting from neighbors needs more than {N_PATCHES} distinct locations with counts in one section and "
            "batch. Check `spatial_key`, `library_key` and `batch_key`."
        )
    return locations
