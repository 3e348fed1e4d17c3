from collections.abc import Iterator
from itertools import permutations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sp

from nsf._adata.common import Columns, Data, options
from nsf._adata.inputs import kinds
from nsf._adata.inputs.pieces import Groups
from nsf._adata.results.tissue import Tissue
from nsf._core.runtime import threads

if TYPE_CHECKING:
    from nsf._adata.results.study import Study


def neighborhood_genes(
    adata: Data,
    groupby: str | None = None,
    *,
    radius: float | None = None,
    min_cells: int = 20,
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
    """Which genes the cells of each group raise or lower beside those of each other group.

    A gene's share of a cell's counts is regressed on all kinds of neighbor at once. What the neighbors' own counts of
    the gene explain is taken off as spill. A gene with a smooth pattern of its own is compared only between cells
    that lie close together. Most genes must not respond, since they show how much spills.

    Parameters
    ----------
    adata
        Raw counts with coordinates. No fit is needed. If there is one, it supplies the counts, coordinates and sections
        that are not named here, and cells of different batches are not compared.
    groupby
        A column of `obs` with the kinds of cell; by default the labels of :func:`~nsf.tl.cell_types`. Cells with no
        label, or one such as "unknown", are neighbors, but no group.
    radius
        All cells within this distance are neighbors, in the unit of the coordinates. By default the radius is five
        times the spacing, and only the six nearest in it count, which are those that touch a cell.
    min_cells
        A pair is left out, with a message, unless so many cells of the group have such a neighbor and so many have
        none. With `sample_key`, that holds for each sample that takes part.
    sample_key
        A column of `obs` with the independent units, such as patients. A change is then measured in each, and tested
        across them. Without it all sections are pooled.
    condition, reference, covariates, paired
        As in :func:`~nsf.tl.differential`. With a `condition`, the test is of how the change differs between samples.
    layer, check_values, spatial_key, library_key, n_jobs
        As in :func:`~nsf.tl.spatial_genes`.
    key, table_key
        Which fit. Without any, `key` only names the result, and is `"nsfh"` by default.

    Returns
    -------
    A row for each `group`, each other group `near` it, and each `gene` with enough counts, with the lowest p-value
    first. `log2_fold_change` is from a cell with no such neighbor to the usual cell with some. Then come its 95%
    interval from `ci_low` to `ci_high`, `pvalue`, and `padj`, a false discovery rate over all rows. With a condition,
    the change is that in `condition` less that in `reference`. Writes the table to
    `uns["nsfh_neighborhood_genes"]["table"]`, with the fit's key for `nsfh`, for :func:`~nsf.pl.neighborhood_genes`.

    Examples
    --------
    >>> adata.obs["kind"] = ["rare" if i % 13 == 0 else "common" for i in range(adata.n_obs)]
    >>> list(nsf.tl.neighborhood_genes(adata, "kind").columns)
    ['group', 'near', 'gene', 'log2_fold_change', 'ci_low', 'ci_high', 'pvalue', 'padj']
    """
    options.check_whole("min_cells", min_cells, 2)
    with threads.using(n_jobs):
        from nsf._adata.results.study import Study
        from nsf._core.analysis.nearby.discoveries import adjusted

        tissue = Tissue.read(adata, "neighborhood_genes", **options.among(locals(), Tissue.read))
        labels = kinds.read(tissue.adata, groupby := tissue.label_column(groupby), tissue.rows)
        reach = None if radius is None else tissue.length("radius", radius)
        is_group = kinds.large_enough(labels, groupby, min_cells)
        study = Study.read(tissue, kinds.members(labels), sample_key, condition, reference, covariates, paired=paired)
        counts = tissue.counts(layer, check_values=check_values)
        parts = list(_tables(tissue, study, labels, is_group, counts, reach, min_cells))
    needs = f"min_cells={min_cells} cells beside the other group and as many away from it, with enough counts"
    needs += ", in two samples or more of each condition" if study.compares else ", in two samples" * bool(study.plan)
    if not any(map(len, parts)):
        raise ValueError(f"No pair of adata.obs[{groupby!r}] has {needs}. Merge groups, or change `radius`.")
    table = pd.concat(parts).sort_values("pvalue", kind="stable")
    by_pair = table.groupby(["group", "near"])
    if lacking := sorted(set(permutations(labels.names[is_group], 2)) - set(by_pair.size().index)):
        listed = options.listing([f"{own} near {other}" for own, other in lacking], 5)
        options.tell(f"A pair needs {needs}. These are left out: {listed}.")
    table["padj"] = adjusted(table["pvalue"].to_numpy(), by_pair.ngroup().to_numpy())
    return tissue.save(table, [groupby], options.among(locals(), neighborhood_genes))


def _tables(
    tissue: Tissue,
    study: "Study",
    labels: Groups,
    is_group: np.ndarray,
    counts: sp.csr_array,
    radius: float | None,
    min_cells: int,
) -> Iterator[pd.DataFrame]:
    from nsf._core.analysis.nearby.changes import Changes
    from nsf._core.analysis.nearby.neighbors import Neighbors
    from nsf._core.analysis.nearby.responses import responses

    cells, n_groups = Neighbors(tissue.points, tissue.sections.codes), len(labels.names)
    doses, sources = cells.doses(labels.codes % (n_groups + 1), n_groups + 1, radius), cells.sources(labels.codes)
    depths, apart = counts.sum(1).astype(float), tissue.batches.within(tissue.sections).codes
    is_group = np.append(is_group, False)  # last come the cells with no label

    def changes(rows: np.ndarray) -> Changes | None:
        n_near = (doses[rows] > 0).sum(0)
        if not (is_pair := is_group & (np.minimum(n_near, len(rows) - n_near) >= min_cells)).any():
            return None
        own = {"points": cells.points[rows], "apart": apart[rows], "depths": depths[rows], "doses": doses[rows]}
        return responses(counts, sources, rows, **own).only(is_pair[:, None])

    for code, group in enumerate(labels.names):
        names = pd.MultiIndex.from_product(
            [[group], [*labels.names, ""], tissue.genes], names=["group", "near", "gene"]
        )
        units = study.by_unit(np.flatnonzero((labels.codes == code) & (depths > 0)))
        yield from study.tables(names.to_frame(index=False), list(map(changes, units)))
