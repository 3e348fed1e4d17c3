from collections.abc import Iterable
from typing import Literal

import numpy as np

from nsf._adata import columns, results
from nsf._adata.tables import Data
from nsf.pl import _maps
from nsf.pl._figure import Drawn, Target, colors
from nsf.pl._tissue import tissues


def composite(
    adata: Data,
    factors: str | int | Iterable[str | int] | None = None,
    *,
    n_genes: int = 2,
    rank_by: Literal["evidence", "loading"] = "evidence",
    gene_symbols: str | None = None,
    size: float = 1.0,
    library_id: str | Iterable[str] | None = None,
    key: str | None = None,
    table_key: str | None = None,
    ax: Target = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """The spatial factors blended in one map, each in its own color.

    A spot's color mixes those of the factors that are high there, each relative to its own range. It fades to gray
    where none is.

    Parameters
    ----------
    factors
        As in :func:`~nsf.pl.factors`. By default the spatial ones, or all if there are none.
    adata, n_genes, rank_by, gene_symbols, size, library_id, key, table_key, ax, show, return_fig
        As in :func:`~nsf.pl.factors`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> nsf.pl.composite(fitted)
    """
    result = results.read(adata, key, table_key)
    chosen = result.select("spatial" if factors is None and result.fit.n_spatial else factors)
    sections, palette = tissues(result, size, library_id), colors(len(chosen))
    genes = columns.symbols(result.adata, gene_symbols).to_numpy()[result.top_genes(n_genes, rank_by)]
    values = _maps.factor_values(result)[:, chosen].clip(0)
    levels = np.minimum(values / (np.quantile(values, 0.99, axis=0) + 1e-12), 1)
    weights = levels**3 + 1e-12  # the strongest factor leads, or mixtures would all be brown
    strength = np.sqrt(levels.max(1, keepdims=True))
    blend = strength * (weights @ palette) / weights.sum(1, keepdims=True) + (1 - strength) * 0.92

    labels = [f"{result.table.index[i]}: {', '.join(genes[:, i])}" for i in chosen]
    return _maps.draw_colors(sections, blend, ax, palette, labels, legend_inches=2).finish(show, return_fig)
