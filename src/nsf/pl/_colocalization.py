import numpy as np

from nsf._adata.common import Columns, Data
from nsf._adata.results import records
from nsf._core.model.evidence import SIGNIFICANT
from nsf.pl._figure import TEXT, Drawn, Target, chart, color_bar, panels
from nsf.pl._rows import chosen, comparisons


def colocalization(
    adata: Data,
    group: Columns | None = None,
    near: Columns | None = None,
    *,
    cmap: str | None = None,
    key: str | None = None,
    table_key: str | None = None,
    ax: Target = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """The last result of :func:`~nsf.tl.colocalization`: a panel for each group, with the others at each distance.

    A dot marks a `padj` under 0.05.

    Parameters
    ----------
    group, near
        Only around these groups or factors, and only these others.
    adata, cmap, key, table_key, ax, show, return_fig
        As in :func:`~nsf.pl.factors`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> _ = nsf.tl.colocalization(fitted)
    >>> nsf.pl.colocalization(fitted, "nsfh_1")
    """
    table = chosen(records.read(adata, "colocalization", key, table_key)["table"], group=group, near=near)
    parts = list(table.groupby([table["group"], comparisons(table)], sort=False, observed=True))
    distances, others = np.unique(table["distance"]), list(table["near"].unique())
    size = 2.6 + 0.07 * max(map(len, others)), 1.1 + 0.17 * len(others)
    drawn = panels(ax, len(parts), max(4, int(np.ceil(np.sqrt(len(parts))))), size)
    most = np.clip(table["log2_ratio"].abs().max(), 0.5, 3)  # a pair that never meets would take the whole scale
    for panel, ((own, compared), rows) in zip(drawn.axes, parts, strict=True):
        grid = rows.pivot(index="near", columns="distance", values=["log2_ratio", "padj"]).reindex(
            rows["near"].unique()
        )
        ratios, padj = (grid[name].reindex(columns=distances).to_numpy() for name in ("log2_ratio", "padj"))
        image = panel.imshow(ratios, cmap or "RdBu_r", vmin=-most, vmax=most, aspect="auto", interpolation="nearest")
        panel.scatter(*np.nonzero(padj < SIGNIFICANT)[::-1], 9, "black", edgecolors="white", linewidths=0.4)
        chart(panel, "distance", "")
        ticks = np.arange(0, len(distances), len(distances) // 5 + 1)
        panel.set_xticks(
            ticks, [np.format_float_positional(each, 2, fractional=False, trim="-") for each in distances[ticks]]
        )
        panel.set_yticks(range(len(grid)), grid.index, **TEXT)
        panel.set_title(f"around {own}{compared}", **TEXT)
    color_bar(drawn.figure, image, drawn.axes, "log₂ ratio")
    return drawn.finish(show, return_fig)
