import numpy as np

from nsf._adata.common import Columns, Data, options
from nsf._adata.results import records
from nsf._core.model.evidence import SIGNIFICANT
from nsf.pl._figure import BLUE, TEXT, Drawn, Target, chart, panels
from nsf.pl._rows import chosen, comparisons


def neighborhood_genes(
    adata: Data,
    group: Columns | None = None,
    near: Columns | None = None,
    *,
    n_genes: int = 10,
    n_pairs: int = 8,
    key: str | None = None,
    table_key: str | None = None,
    ax: Target = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """The last result of :func:`~nsf.tl.neighborhood_genes`: a panel for each pair, with its genes' changes.

    Lines are 95% intervals. A gene is gray unless its `padj` is under 0.05.

    Parameters
    ----------
    group, near
        Only the cells of these groups, and only these neighbors.
    n_genes, n_pairs
        So many of those with the lowest p-values.
    adata, key, table_key, ax, show, return_fig
        As in :func:`~nsf.pl.factors`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> adata.obs["kind"] = ["rare" if i % 13 == 0 else "common" for i in range(adata.n_obs)]
    >>> _ = nsf.tl.neighborhood_genes(adata, "kind")
    >>> nsf.pl.neighborhood_genes(adata, near="rare")
    """
    options.check_whole("n_genes", n_genes, 1, 200)
    options.check_whole("n_pairs", n_pairs, 1, 200)
    table = chosen(records.read(adata, "neighborhood_genes", key, table_key)["table"], group=group, near=near)
    pairs = list(table.groupby([table["group"], table["near"], comparisons(table)], sort=False, observed=True))[
        :n_pairs
    ]
    drawn = panels(ax, len(pairs), 4, (3, 1.3 + 0.19 * n_genes))
    for panel, ((own, other, compared), rows) in zip(drawn.axes, pairs, strict=True):
        n_found, rows = (rows["padj"] < SIGNIFICANT).sum(), rows.head(n_genes).sort_values("log2_fold_change")
        y, color = np.arange(len(rows)), np.where(rows["padj"] < SIGNIFICANT, BLUE, "darkgray")
        panel.axvline(0, color="lightgray", linewidth=0.8)
        panel.hlines(y, rows["ci_low"], rows["ci_high"], color, linewidth=1.2)
        panel.scatter(rows["log2_fold_change"], y, 22, color, linewidths=0, zorder=3)
        chart(panel, "log₂ fold change", "")
        panel.set_yticks(y, rows["gene"], **TEXT)
        panel.set_title(f"{own} beside {other}{compared}\n{n_found} gene{'s' * int(n_found != 1)} found", **TEXT)
    return drawn.finish(show, return_fig)
