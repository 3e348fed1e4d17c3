from collections.abc import Callable, Iterable
from functools import partial
from typing import Literal

import numpy as np

from nsf._adata import results
from nsf._adata.common import Data
from nsf._adata.inputs import matrices
from nsf._adata.inputs.genes import names_of
from nsf._adata.results import Result
from nsf.pl import _maps
from nsf.pl._figure import Drawn, Target
from nsf.pl._grid import grid
from nsf.pl._tissue import tissues
from nsf.pl._window import Crop


def top_genes(
    adata: Data,
    factors: str | int | Iterable[str | int] | None = None,
    *,
    n_genes: int = 3,
    rank_by: Literal["evidence", "loading"] = "evidence",
    all_genes: bool = False,
    gene_symbols: str | None = None,
    size: float = 1.0,
    cmap: str | None = None,
    library_id: str | Iterable[str] | None = None,
    groupby: str | None = None,
    sort_by: str | None = None,
    crop: Crop = None,
    key: str | None = None,
    table_key: str | None = None,
    ax: Target = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Each factor's map beside the maps of its top genes' counts, divided by the size factors.

    Parameters
    ----------
    adata
        Holds a fit, and still the counts that it was made from.
    factors, n_genes, rank_by, gene_symbols, size, cmap
        As in :func:`~nsf.pl.factors`.
    library_id, groupby, sort_by, crop, key, table_key, ax, show, return_fig
        Likewise.
    all_genes
        As in :func:`~nsf.get.top_genes`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> nsf.pl.top_genes(fitted, [1, 2], n_genes=2)
    """
    result = results.read(adata, key, table_key, all_genes=all_genes)
    chosen, sections = result.select(factors), tissues(result, size, library_id, groupby, sort_by, crop)
    values = _maps.factor_values(result)
    names, top = names_of(result.adata, gene_symbols), result.top_genes(n_genes, rank_by)
    observed = _gene_values(result, np.unique(top[:, chosen]))
    rows = [
        [_maps.Layer(_maps.factor_name(result, i), partial(values, i))]
        + [_maps.Layer(names[gene], partial(observed, gene)) for gene in top[:, i]]
        for i in chosen
    ]
    return grid(sections, rows, cmap, ax, group=len(rows[0])).finish(show, return_fig)


def _gene_values(result: Result, genes: np.ndarray) -> Callable[[int], np.ndarray]:
    """What makes the counts of one of these genes, divided by the size factors. They are read once, and kept sparse."""
    counts = matrices.read(result.adata, result.find_counts().source)
    assert counts is not None
    columns = counts.emptied(result.left_out).select(columns=genes).load().tocsc()
    depths = result.size_factors
    depths[depths == 0] = 1
    return lambda gene: columns[:, genes == gene].toarray().ravel() / depths
