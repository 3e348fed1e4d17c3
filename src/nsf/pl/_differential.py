from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from nsf._adata import results
from nsf._adata.common import Data, frames, options
from nsf._core.model.evidence import SIGNIFICANT
from nsf.pl._figure import BLUE, TEXT, Drawn, Target, chart, panels
from nsf.pl._palette import colors


def differential(
    adata: Data,
    factors: str | int | Iterable[str | int] | None = None,
    *,
    key: str | None = None,
    table_key: str | None = None,
    ax: Target = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """The last test of :func:`~nsf.tl.differential`: a panel for each factor, domain or label, with the samples.

    The points are plain shares, not adjusted for covariates or for the other factors. Lines join the samples of a
    subject. A title has the `log2_fold_change` and `padj` of each comparison, and is bold if one is under 0.05.

    Parameters
    ----------
    factors
        As in :func:`~nsf.pl.factors`, or the names of domains or labels. By default all, with the lowest p-value first.
    adata, key, table_key, ax, show, return_fig
        As in :func:`~nsf.pl.factors`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> fitted.obs["mouse"] = list("abcdef") * (fitted.n_obs // 6)
    >>> fitted.obs["treated"] = fitted.obs["mouse"].isin(["d", "e", "f"])
    >>> _ = nsf.tl.differential(fitted, "treated", sample_key="mouse")
    >>> nsf.pl.differential(fitted)
    """
    result = results.read(adata, key, table_key)
    if (record := result.entry.get("differential")) is None:
        raise options.MissingKeyError("This fit has no test to draw. Run nsf.tl.differential first.")
    table, samples, of = record["table"], record["samples"], record["of"]
    percents = pd.DataFrame(100 * record["shares"], columns=list(table["factor"].unique()))
    if factors is None:
        names = list(table.sort_values("pvalue", kind="stable")["factor"].unique())
    elif of == "factors":
        names = _labels(result.table.index[result.select(factors)].tolist(), percents.columns, of)
    else:
        names = _labels(factors, percents.columns, of)

    n_contrasts = len(table) // percents.shape[1]
    width, height = 2.6, 2.2 + 0.2 * n_contrasts
    if n_contrasts > 1:  # the groups stand in the titles too
        width += max(0.3 * n_contrasts, 0.08 * max(map(len, table["group"])))
    drawn = panels(ax, len(names), max(4, int(np.ceil(np.sqrt(len(names))))), (width, height))
    for panel, name in zip(drawn.axes, names, strict=True):
        _draw_samples(panel, samples, percents[name].to_numpy())
        chart(panel, record["condition"], "% of counts" if of == "factors" else "% of observations")
        title = result.titles[name] if of == "factors" else f"{of[:-1].title()} {name}"
        _title(panel, title, table[table["factor"] == name])
    if "group" in samples:
        groups = samples["group"].cat.categories
        drawn.legend([drawn.axes[0].scatter([], [], 22, color=color) for color in colors(len(groups))], list(groups))
    return drawn.finish(show, return_fig)


def _labels(wanted: Any, tested: pd.Index, of: str) -> list[str]:
    names = list(frames.text([wanted] if np.isscalar(wanted) else wanted))
    if not names or not set(names) <= set(tested):
        raise options.MissingKeyError(
            f"factors={wanted!r} does not select {of} of the test: {options.listing(tested)}."
        )
    return names


def _draw_samples(panel: Any, samples: pd.DataFrame, heights: np.ndarray) -> None:
    condition, color = samples["condition"], BLUE
    if isinstance(condition.dtype, pd.CategoricalDtype):
        groups, codes = condition.cat.categories, condition.cat.codes.to_numpy()
        by_group = pd.Series(codes, dtype=float).groupby(codes)
        beside = by_group.transform(lambda own: np.linspace(-0.25, 0.25, len(own) + 2)[1:-1])
        x, color = codes + beside.to_numpy(float), colors(len(groups))[codes]
        slant = {"rotation": 30, "ha": "right"} if max(map(len, groups)) * len(groups) > 24 else {}
        panel.set_xticks(range(len(groups)), groups, **TEXT | slant)
        panel.set_xlim(-0.5, len(groups) - 0.5)
    else:
        x = condition.to_numpy()
        if "group" in samples:
            color = colors(len(samples["group"].cat.categories))[samples["group"].cat.codes]
    for rows in samples.groupby("sample", observed=True).indices.values():
        if len(rows) > 1:
            rows = rows[np.argsort(x[rows])]
            panel.plot(x[rows], heights[rows], color="lightgray", linewidth=0.8, zorder=1)
    panel.scatter(x, heights, 22, color=color, linewidths=0, zorder=3, clip_on=False)
    panel.set_ylim(0, 1.08 * heights.max() or 1)


def _title(panel: Any, name: str, rows: pd.DataFrame) -> None:
    lines = [
        f"{row.group}: " * (len(rows) > 1)
        + f"log₂ FC {row.log2_fold_change:+.2g}, " * pd.notna(row.log2_fold_change)
        + f"padj {row.padj:.2g}"
        for row in rows.itertuples()
    ]
    weight = "bold" if (rows["padj"] < SIGNIFICANT).any() else "normal"
    panel.set_title("\n".join([name, *lines]), fontweight=weight, **TEXT)
