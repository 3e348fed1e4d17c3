import pandas as pd

from nsf._adata.common import options
from nsf.pl._figure import Drawn, Target, chart, panels
from nsf.pl._palette import colors

_MEASURES = {"deviance": "held-out deviance", "sparsity": "share of zero loadings", "seconds": "seconds"}


def compare(
    table: pd.DataFrame,
    *,
    ax: Target = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Held-out deviance, sparsity and time against the number of factors. Rings mark the recommended numbers.

    Parameters
    ----------
    table
        From :func:`~nsf.tl.compare`.
    ax, show, return_fig
        As in :func:`~nsf.pl.factors`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> nsf.pl.compare(nsf.tl.compare(adata, models=["nsf", "pnmf"], n_factors=[2, 4]))
    """
    needed = ["model", "likelihood", "n_factors", "recommended", *_MEASURES]
    if not isinstance(table, pd.DataFrame) or not set(needed) <= set(table.columns):
        raise ValueError(f"pl.compare draws the table that tl.compare returns, with {options.listing(needed)}.")
    series = list(table.sort_values("n_factors").groupby(["model", "likelihood"]))
    drawn, picked = panels(ax, 3, 3, (3.8, 3.0)), table[table["recommended"]]
    for panel, (measure, label) in zip(drawn.axes, _MEASURES.items(), strict=True):
        lines = [
            panel.plot(rows["n_factors"], rows[measure], "o-", color=color, markersize=4)[0]
            for (_, rows), color in zip(series, colors(len(series)), strict=True)
        ]
        panel.set_xticks(sorted(set(table["n_factors"])))
        chart(panel, "number of factors", label)
    rings = drawn.axes[0].scatter(picked["n_factors"], picked["deviance"], 110, facecolor="none", edgecolor="black")
    drawn.axes[2].set_ylim(bottom=0)
    labels = [f"{model.upper()}, {likelihood}" for (model, likelihood), _ in series]
    drawn.legend([*lines, rings], [*labels, "recommended"])
    return drawn.finish(show, return_fig)
