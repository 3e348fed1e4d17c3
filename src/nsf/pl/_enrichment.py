from collections.abc import Iterable

import numpy as np
import pandas as pd

from nsf._adata import results
from nsf._adata.common import Data, options
from nsf._core.model.evidence import SIGNIFICANT
from nsf.pl._figure import BLUE, TEXT, Drawn, Target, chart, fitting, panels


def enrichment(
    adata: Data,
    factors: str | int | Iterable[str | int] | None = None,
    *,
    n_terms: int = 2,
    key: str | None = None,
    table_key: str | None = None,
    ax: Target = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Each factor's best terms from :func:`~nsf.tl.enrich`. Terms with `padj` of 0.05 or more are gray.

    The bars show `padj`. For terms of an ontology they show `pvalue`, since conditional p-values are best left as they
    are. A term whose bar would be too short to see is not named.

    Parameters
    ----------
    n_terms
        How many terms for each factor; at most 20 are stored.
    adata, factors, key, table_key, ax, show, return_fig
        As in :func:`~nsf.pl.factors`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> _ = nsf.tl.enrich(fitted, {"first": nsf.get.top_genes(fitted, 20)["nsfh_1"]})
    >>> nsf.pl.enrichment(fitted)
    """
    result = results.read(adata, key, table_key)
    options.check_whole("n_terms", n_terms, 1)
    names, terms = result.table.index[result.select(factors)], result.entry.get("enrichment")
    if terms is None or not terms["factor"].isin(names).any():
        raise options.MissingKeyError("These factors have no terms. Run nsf.tl.enrich with sets that hold their genes.")
    terms = terms[terms["factor"].isin(names)].groupby("factor").head(n_terms)
    is_adjusted = "id" not in terms
    terms = terms.assign(strength=-np.log10(terms["padj" if is_adjusted else "pvalue"].clip(lower=1e-300)))
    terms = _with_bars(terms)
    starts = (terms["factor"] != terms["factor"].shift()).to_numpy()
    heights = np.arange(len(terms)) + 0.6 * starts.cumsum()
    line = fitting(0.24, heights[-1] + 15, 0.12) if ax is None else 0.24  # the margins take up to 15 lines
    drawn = panels(ax, 1, 1, (8.5, line * heights[-1] + 1))
    (panel,) = drawn.axes
    panel.barh(heights, terms["strength"], color=np.where(terms["padj"] < SIGNIFICANT, BLUE, "lightgray"))
    panel.set_xlim(left=0)
    if is_adjusted:
        panel.axvline(-np.log10(SIGNIFICANT), color="gray", linewidth=0.8, linestyle=":")
    chart(panel, "−log₁₀ adjusted p-value" if is_adjusted else "−log₁₀ p-value", "")
    panel.set_yticks(
        heights,
        [term if len(term) <= 80 else f"{term[:79]}…" for term in terms["term"]],
        **TEXT | {"fontsize": min(8, 65 * line)},
    )
    panel.set_ylim(heights[-1] + 1, heights[0] - 1)
    for height, factor in zip(heights[starts], terms.loc[starts, "factor"], strict=True):
        panel.text(1.01, height, result.titles[factor], transform=panel.get_yaxis_transform(), va="center", **TEXT)
    return drawn.finish(show, return_fig)


def _with_bars(terms: pd.DataFrame) -> pd.DataFrame:
    """Those whose bars reach a hundredth of the axis, or a p-value of 0.1. A factor with none keeps an empty row."""
    has_bar = terms["strength"] >= np.clip(terms["strength"].max() / 100, 0.02, 1)
    terms = terms.assign(term=terms["term"].where(has_bar, "(none)"), strength=terms["strength"].where(has_bar, 0))
    return terms[has_bar | ~(terms["factor"].duplicated() | terms["factor"].isin(terms["factor"][has_bar]))]
