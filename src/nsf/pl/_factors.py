import textwrap
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Literal

from nsf._adata import results
from nsf._adata.common import Data, options
from nsf.pl import _maps, _zoom
from nsf.pl._figure import Drawn, Target
from nsf.pl._grid import grid, has_mosaics
from nsf.pl._tissue import tissues
from nsf.pl._window import Crop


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
    library_id: str | Iterable[str] | None = None,
    groupby: str | None = None,
    sort_by: str | None = None,
    crop: Crop = None,
    zoom: bool | float = False,
    key: str | None = None,
    table_key: str | None = None,
    ax: Target = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """A map of each factor, titled with its spatial share, its stability if that is known, and its top genes.

    Nonnegative factors are on a square-root scale, as multiples of their mean. The brightest 0.5% of the spots share
    the last color, or fewer if the factor is rare. Each section has a row, on the same color scale as the others. A
    section with over 60,000 locations in view is drawn as an image, in which each pixel is the mean of its
    observations.

    Where that would make the figure too large, each factor has one panel, with the sections side by side as a mosaic.
    They are at one scale, but for any that would dwarf the others or vanish among them: these are marked with a zoom.

    A title gives the factor's kind where no spatial share was measured or found, and its prior if the two disagree.

    Parameters
    ----------
    adata
        Holds a fit.
    factors
        Names such as `"nsfh_3"`, numbers such as 3, `"spatial"` or `"nonspatial"`. By default all. Where a
        reference's types are numbered, a number is the type of that name.
    style, stat
        As in :func:`~nsf.get.factors`: `stat="sd"` draws the uncertainty.
    n_genes
        How many top genes to name.
    rank_by
        As in :func:`~nsf.get.top_genes`.
    gene_symbols
        A column of `var` with the names to show.
    ncols
        Panels in a row, if each factor has one: with one section, or with mosaics.
    size
        Scales the spots, whose size follows from their spacing.
    cmap
        A matplotlib color map.
    library_id
        The sections to draw, in this order. By default all. The colors mean the same whichever are drawn.
    groupby
        A column of `obs` with one value for each section, such as a condition. In a mosaic each group is a block under
        its heading, and a section with a panel of its own has the heading above its name. Groups are in the order of
        the categories or values, and missing values are the last.
    sort_by
        Such a column, to order the sections by, within any groups. Ties keep their order.
    crop
        The window to show in every section: `(x_min, x_max, y_min, y_max)` in the unit of the coordinates, like
        scanpy's `crop_coord`, with each pair in either order. For a line, `(x_min, x_max)`. The colors are those of the
        whole, so they mean the same in every window.
    zoom
        Give each panel a window of its own, centered where the factor is densest in that section, or within `crop`.
        `True` shows about 2,000 locations, and a number is the width in the unit of the coordinates. The ticks are the
        bounds to pass as `crop`. In place of a mosaic, a factor's panel shows the section with its highest peak.
    key
        The fit; needed only if there are several.
    table_key
        The table of a SpatialData.
    ax
        Axes to draw in, one for each panel. With several sections, one for each map gives mosaics.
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
    >>> nsf.pl.factors(fitted, [1, 2], zoom=8)
    """
    result = results.read(adata, key, table_key)
    chosen, sections = result.select(factors), tissues(result, size, library_id, groupby, sort_by, crop)
    values = _maps.factor_values(result, style, stat)
    genes = result.top_names(n_genes, rank_by, gene_symbols)
    layers = []
    for i in chosen:
        name = _maps.factor_name(result, i) + ", sd" * (stat == "sd")
        top = textwrap.fill(", ".join(genes[:, i]), 36, break_long_words=False, break_on_hyphens=False)
        layers.append(_maps.Layer(f"{name}\n{top}", partial(values, i)))
    if _zoom.wanted(zoom):
        closer, means = _zoom.Zoom(sections, zoom), _maps.factor_values(result, style)
        sections = closer.views(partial(means, chosen[0]))  # any factor's windows will do for the layout
        if only_best := has_mosaics(sections, len(layers), ax):
            sections = sections[:1]
        views = [partial(closer.views, partial(means, i), only_best=only_best) for i in chosen]
        layers = [replace(layer, views=own) for layer, own in zip(layers, views, strict=True)]
    if ncols is not None:
        options.check_whole("ncols", ncols, 1)
    tidy = min(4, 5, 3, key=lambda n: -len(layers) % n) if len(layers) > 5 else len(layers)  # fewest empty cells
    across = len(layers) if len(sections) > 1 else ncols or tidy
    rows = [layers[first : first + across] for first in range(0, len(layers), across)]
    return grid(sections, rows, cmap, ax, ncols=ncols).finish(show, return_fig)
