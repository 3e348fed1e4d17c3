from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd

from nsf._adata import results
from nsf._adata.common import Data
from nsf._adata.inputs.genes import names_of
from nsf.pl._figure import TEXT, Drawn, Target, color_bar, fitting, panels


def loadings(
    adata: Data,
    factors: str | int | Iterable[str | int] | None = None,
    *,
    n_genes: int = 4,
    rank_by: Literal["evidence", "loading"] = "evidence",
    gene_symbols: str | None = None,
    cmap: str | None = None,
    key: str | None = None,
    table_key: str | None = None,
    ax: Target = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """A heatmap of the SPDE-style loadings of each factor's top genes.

    Parameters
    ----------
    adata, factors, n_genes, rank_by, gene_symbols, cmap, key, table_key, ax, show, return_fig
        As in :func:`~nsf.pl.factors`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> nsf.pl.loadings(fitted, n_genes=3)
    """
    result = results.read(adata, key, table_key)
    chosen, names = result.select(factors), names_of(result.adata, gene_symbols)
    genes = pd.unique(result.top_genes(n_genes, rank_by)[:, chosen].T.ravel())
    values = result.loadings()[np.searchsorted(result.columns, genes)][:, chosen].T
    reach = np.abs(values).max()
    low, high, default = (0, 1, "Blues") if result.fit.nonnegative else (-reach, reach, "coolwarm")
    column = fitting(0.19, len(genes) + 25, 0.1) if ax is None else 0.19  # the margins take up to 25 columns
    drawn = panels(ax, 1, 1, (column * len(genes) + 2.2, 0.24 * len(chosen) + 1.4))
    (panel,) = drawn.axes
    image = panel.imshow(values, cmap=cmap or default, vmin=low, vmax=high, aspect="auto", interpolation="nearest")
    panel.set_xticks(range(len(genes)), names[genes], rotation=90, **TEXT | {"fontsize": min(9, 65 * column)})
    panel.set_yticks(range(len(chosen)), list(result.titles.iloc[chosen]), **TEXT)
    panel.grid(False)
    color_bar(drawn.figure, image, panel, "loading")
    return drawn.finish(show, return_fig)
