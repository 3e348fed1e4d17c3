from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from nsf._adata.common import Columns, Data, frames, options
from nsf._adata.inputs import kinds, pieces
from nsf._adata.inputs.pieces import Groups
from nsf._adata.results import columns, keys
from nsf._adata.results.tissue import Tissue
from nsf._core.runtime import threads

if TYPE_CHECKING:
    from nsf._adata.results.along import Features
    from nsf._core.analysis.nearby.neighbors import Neighbors


def distance(
    adata: Data,
    to: Any,
    *,
    groupby: str | None = None,
    groups: Columns | None = None,
    max_distance: float | None = None,
    min_cells: int = 10,
    sample_key: Columns | None = None,
    condition: str | None = None,
    reference: str | float | None = None,
    covariates: Columns | None = None,
    paired: bool = False,
    layer: str | None = None,
    check_values: bool = True,
    spatial_key: Columns | None = None,
    library_key: Columns | None = None,
    key: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Each observation's signed distance to a border, and how factors, labels and each group's genes change along it.

    Distances stay within a section, and are negative inside the target. The tissue's edge is no border of a group. On
    each side a line is fitted to the shares, and tested by how stretches of the border agree. For genes, what the
    neighbors' own counts explain is taken off as spill.

    Parameters
    ----------
    adata
        Has coordinates. Only factors need a fit, and only genes need counts.
    to
        A domain or a group, or a list of them. They are looked for in `groupby`, and then in all columns of `obs`. Or a
        mask of the observations. Or shapes: names in a SpatialData, or shapely geometries at the observations'
        coordinates; a dictionary gives each section its own. A section without the target is left out, with a message.
    groupby
        A column of `obs` with the kinds of cell; by default the labels of :func:`~nsf.tl.cell_types`. If there are
        none, the genes are those of all observations, as the group `"all"`.
    groups
        Those whose genes are tested; by default all, and with `[]` none.
    max_distance
        How far the lines reach on each side, in the unit of the coordinates. By default 30 times the spacing. They end
        sooner where under a twentieth of that side's observations lie farther.
    min_cells
        A smaller patch of the target is no part of it, and a smaller hole is filled. With 1, even a stray cell counts.
    sample_key, condition, reference, covariates, paired, layer, check_values, spatial_key, library_key
        As in :func:`~nsf.tl.neighborhood_genes`.
    key, table_key, n_jobs
        Likewise.

    Returns
    -------
    A row for each factor, label and gene on each `side`, `"inside"` or `"outside"`, with the lowest p-value first. `of`
    says which of the three the `name` is, and `group` whose gene. `log2_fold_change` is from the farther half of the
    cells there to the nearer, so it is positive for what rises toward the border. Then come `ci_low`, `ci_high`,
    `pvalue`, and `padj` (Benjamini-Hochberg within each `of`). Writes these slots, with the fit's key for `nsfh`:

    `obs["nsfh_distance"]`
        In the unit of the coordinates. NaN in a section without the target.
    `uns["nsfh_distance"]`
        The `table`, and the curves for :func:`~nsf.pl.distance`.

    Examples
    --------
    >>> fitted.obs["left"] = fitted.obsm["spatial"][:, 0] < fitted.obsm["spatial"][:, 0].mean()
    >>> list(nsf.tl.distance(fitted, to="left").columns)
    ['of', 'group', 'name', 'side', 'log2_fold_change', 'ci_low', 'ci_high', 'pvalue', 'padj']
    >>> bool(((fitted.obs["nsfh_distance"] < 0) == fitted.obs["left"]).all())
    True
    """
    options.check_whole("min_cells", min_cells, 1)
    with threads.using(n_jobs):
        from scipy.stats import false_discovery_control

        from nsf._adata.results import border, targets
        from nsf._adata.results.along import Along
        from nsf._adata.results.study import Study
        from nsf._core.analysis.nearby.colocalization import USUAL_DISTANCE
        from nsf._core.analysis.nearby.neighbors import Neighbors

        tissue = Tissue.read(adata, "distance", **options.among(locals(), Tissue.read))
        keys.check_case(tissue.adata, "obs", column := f"{tissue.key}_distance")
        target, groupby = targets.read(adata, tissue, to, groupby), tissue.label_column(groupby)
        farthest = USUAL_DISTANCE if max_distance is None else tissue.length("max_distance", max_distance, 2)
        everything = Groups(np.zeros(len(tissue.rows), int), np.array(["all"], object))
        labels = everything if groupby is None else kinds.read(tissue.adata, groupby, tissue.rows)
        chosen = _chosen(labels, groups)
        study = Study.read(tissue, kinds.members(labels), sample_key, condition, reference, covariates, paired=paired)
        cells = Neighbors(tissue.points, tissue.sections.codes)
        along = Along(study, cells, border.of(target, tissue, cells, min_cells), farthest)
        try:
            counts = tissue.counts(layer, check_values=check_values) if chosen else None
        except ValueError as error:
            if groups is not None or layer is not None:
                raise
            counts = None
            options.tell(f"No genes are tested. {error}")
        features = list(_features(tissue, cells, labels, chosen, counts))
        table, curves = along.table(features), along.curves(features, tissue.spacing)
    if isinstance(target, targets.Members):  # how a border's own labels follow it only shows how it was drawn
        is_own = np.bincount(labels.codes[~target.members] + 1, minlength=len(labels.names) + 1)[1:] == 0
        table = table[~((table["of"] == "label") & table["name"].isin(labels.names[is_own]))].copy()
    tested = set(table["group"])
    if lacking := [each.group for each in features if each.of == "gene" and each.group not in tested]:
        options.tell(
            f"Groups with too few cells or counts along the border have no genes: {options.listing(lacking, 10)}."
        )
    table["padj"] = table.groupby("of")["pvalue"].transform(false_discovery_control)
    made_from = [groupby, target.column, f"X_{tissue.key}" * (tissue.result is not None)]
    others = {"to": target.name, "to_column": str(target.column), "curves": curves}
    table = tissue.save(
        table.sort_values("pvalue", kind="stable"), made_from, options.among(locals(), distance), **others
    )
    distances = np.full(tissue.adata.n_obs, np.nan)
    distances[tissue.rows] = tissue.spacing * along.border.distances
    columns.make_room(tissue.adata, "obs", [column])
    tissue.adata.obs[column] = distances
    return table


def _chosen(labels: Groups, groups: Any) -> list[int]:
    """The codes of the groups whose genes are tested."""
    codes = {name: code for code, name in enumerate(labels.names)}
    wanted = labels.names if groups is None else frames.text(pieces.as_list(options.plain(groups)))
    return [options.lookup(codes, name, "the groups", "groups") for name in dict.fromkeys(wanted)]


def _features(
    tissue: Tissue, cells: "Neighbors", labels: Groups, chosen: list[int], counts: sp.csr_array | None
) -> Iterator["Features"]:
    from nsf._adata.results.along import Features

    if (factors := tissue.factors()).shape[1] > 1 and tissue.result:
        is_measured = tissue.result.size_factors[tissue.rows] > 0
        yield Features("factor", "", factors.columns.to_numpy(), factors.to_numpy(), 1.0 * is_measured)
    is_labelled = (labels.codes >= 0) & (len(labels.names) > 1)
    yield Features("label", "", labels.names, kinds.members(labels), 1.0 * is_labelled)
    if counts is not None:
        sources, depths = cells.sources(labels.codes), counts.sum(1).astype(np.float32)
        for code in chosen:
            yield Features("gene", labels.names[code], tissue.genes, counts, depths * (labels.codes == code), sources)
