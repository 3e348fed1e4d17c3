from typing import Literal

import pandas as pd

from nsf._adata.common import Columns, Data, options
from nsf._adata.results import records
from nsf._core.model.evidence import SIGNIFICANT
from nsf.pl._figure import TEXT, Drawn, Target, chart, panels
from nsf.pl._palette import colors
from nsf.pl._rows import chosen

_FEATURE = ["of", "group", "name"]
_SHARES = {"factor": "% of counts", "label": "% of observations", "gene": "% of the group's counts"}


def distance(
    adata: Data,
    name: Columns | None = None,
    *,
    of: Literal["factor", "label", "gene"] | None = None,
    group: Columns | None = None,
    n_panels: int = 12,
    key: str | None = None,
    table_key: str | None = None,
    ax: Target = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """The last result of :func:`~nsf.tl.distance`: a panel for each factor, label or gene, along the distance.

    The inside is shaded. The curves are plain shares, with spill, and there is one for each group of samples. A title
    has the `log2_fold_change` and `padj` of the clearest test, and is bold if that is under 0.05.

    Parameters
    ----------
    name, of, group
        Only what has these values in the table's columns.
    n_panels
        So many of those with the lowest p-values. Factors, labels and genes take turns.
    adata, key, table_key, ax, show, return_fig
        As in :func:`~nsf.pl.factors`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> _ = nsf.tl.distance(fitted, to=fitted.obsm["spatial"][:, 0] < fitted.obsm["spatial"][:, 0].mean())
    >>> nsf.pl.distance(fitted, of="factor")
    """
    options.check_whole("n_panels", n_panels, 1, 200)
    record = records.read(adata, "distance", key, table_key)
    tests, curves = chosen(record["table"], of=of, group=group, name=name).drop_duplicates(_FEATURE), record["curves"]
    turns = tests.assign(turn=tests.groupby("of", observed=True).cumcount()).nsmallest(n_panels, "turn")
    places = curves["features"].reset_index(drop=True).drop_duplicates(_FEATURE).reset_index(names="place")
    tests = pd.merge(turns.sort_values(["of", "turn"]), places, on=_FEATURE)
    drawn, palette = panels(ax, len(tests), 4, (3, 2.4)), colors(len(curves["conditions"]))
    for panel, test in zip(drawn.axes, tests.to_dict("records"), strict=True):
        shares = zip(100 * curves["shares"][test["place"]], palette, strict=True)
        lines = [panel.plot(curves["distances"], line, ".-", color=color)[0] for line, color in shares]
        left, right = min(panel.get_xlim()[0], 0), max(panel.get_xlim()[1], 0)
        panel.axvspan(left, 0, color="0.93", linewidth=0, zorder=0)
        panel.set(xlim=(left, right), ylim=(0, None))
        chart(panel, f"distance from {record['to']}", _SHARES[test["of"]])
        title = test["name"] + f" in {test['group']}" * bool(test["group"])
        title += f"\n{test['side']}: log₂ FC {test['log2_fold_change']:+.2g}, padj {test['padj']:.2g}"
        panel.set_title(title, fontweight="bold" if test["padj"] < SIGNIFICANT else "normal", **TEXT)
    if len(lines) > 1:
        drawn.legend(lines, list(curves["conditions"]))
    return drawn.finish(show, return_fig)
