import textwrap
from collections.abc import Iterable
from typing import Literal

from nsf._adata import columns, options, results
from nsf._adata.tables import Data
from nsf.pl import _maps
from nsf.pl._figure import Drawn, Target


def factors(
    adata: Data,
    factors: str | int | Iterable[str | int] | None = None,
    *,
    style: Literal["spde", "lda"] = "spde",
    stat: Literal["mean", "sd"] = "mean",
    n_genes: int = 3,
    rank_by: Literal["evidence", "loading"] = "evidence",
    gene_symbols: str | None = None,
    ncols: int | None = None,
    size: float = 1.0,
    cmap: str | None = None,
    key: str | None = None,
    table_key: str | None = None,
    ax: Target = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """A map of each factor, titled with its kind, its stability if that is known, and its top genes.

    Nonnegative factors are on a square-root scale, as multiples of their mean. The brightest 0.5% of the spots share
    the last color. Each section has a row, on the same scale as the others.

    Parameters
    ----------
    adata
        Holds a fit.
    factors
        Names such as `"nsfh_3"`, numbers such as 3, `"spatial"` or `"nonspatial"`. By default all.
    style, stat
        As in :func:`~nsf.get.factors`: `stat="sd"` draws the uncertainty.
    n_genes
        How many top genes to name.
    rank_by
        As in :func:`~nsf.get.top_genes`.
    gene_symbols
        A column of `var` with the names to show.
    ncols
        Panels in a row, if there is one section.
    size
        Scales the spots, whose size follows from their spacing.
    cmap
        A matplotlib color map.
    key
        The fit; needed only if there are several.
    table_key
        The table of a SpatialData.
    ax
        Axes to draw in, one for each panel.
    show
        Show the figure. By default it is shown unless `ax` or `return_fig` is given.
    return_fig
        Return the figure, for example to save it.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> nsf.pl.factors(fitted, "spatial")
    """
    result = results.read(adata, key, table_key)
    chosen, sections, values = (
        result.select(factors),
        _maps.tissues(result, size),
        _maps.factor_values(result, style, stat),
    )
    genes = columns.symbols(result.adata, gene_symbols).to_numpy()[result.top_genes(n_genes, rank_by)]
    layers = []
    for i in chosen:
        name = _maps.factor_name(result, i) + ", sd" * (stat == "sd")
        top = textwrap.fill(", ".join(genes[:, i]), 36, break_long_words=False, break_on_hyphens=False)
        layers.append(_maps.Layer(f"{name}\n{top}", values[:, i]))
    if ncols is None:
        ncols = min(4, 5, 3, key=lambda n: -len(layers) % n) if len(layers) > 5 else len(layers)  # fewest empty cells
    options.check_whole("ncols", ncols, 1)
    ncols = len(layers) if len(sections) > 1 else ncols
    rows = [layers[first : first + ncols] for first in range(0, len(layers), ncols)]
    return _maps.grid(sections, rows, cmap, ax).finish(show, return_fig)
