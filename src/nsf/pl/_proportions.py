from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from nsf._adata.common import Data
from nsf._adata.results import cell_types
from nsf.pl import _maps
from nsf.pl._figure import Drawn, Target
from nsf.pl._palette import GRAY, colors
from nsf.pl._tissue import Tissue, tissues
from nsf.pl._window import Crop

_MOST_PIES = 5000  # in a figure: those of a Visium slide
_RADIUS = 0.36  # of a spot's diameter: spots overlap, and pies must not
_CORNERS = 12  # of a wedge's arc
_THINNEST = 0.01  # share that gets a wedge
_SURE = 0.7  # a share that has the full color


def proportions(
    adata: Data,
    factors: str | int | Iterable[str | int] | None = None,
    *,
    of: Literal["cells", "counts"] = "cells",
    pies: bool | None = None,
    size: float = 1.0,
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
    """The mixtures from :func:`~nsf.tl.deconvolve` on the tissue.

    Each spot is a pie. Where there are too many for that, it has the color of its leading type, which fades to gray as
    that type's share falls. For a map of each type, use :func:`~nsf.pl.factors` with `style="lda"`.

    Parameters
    ----------
    factors
        The types to color, as in :func:`~nsf.pl.factors`. The others are gray. By default all.
    of
        As in :func:`~nsf.get.proportions`.
    pies
        Whether to draw pies. By default if at most 5,000 observations are in view, which `crop` can bring about. A line
        and a mosaic have none.
    adata, size, library_id, groupby, sort_by, crop, key, table_key, ax, show, return_fig
        As in :func:`~nsf.pl.factors`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> profiles = pd.DataFrame(adata.varm["true_loadings"], adata.var_names, list("ABCDEFG"))
    >>> nsf.tl.deconvolve(adata, profiles, n_extra=0)
    >>> nsf.pl.proportions(adata)
    """
    result = cell_types.read(adata, key, table_key)
    sections, table = tissues(result, size, library_id, groupby, sort_by, crop), cell_types.proportions(result, of)
    names = list(table.columns if factors is None else result.table.index[result.select(factors)].unique())
    shares, palette = table[names].fillna(0).to_numpy(), colors(len(names), pale=False)
    if pies is None:
        pies = sum(len(section.rows) for section in sections) <= _MOST_PIES
    pies = pies and sections[0].coords.shape[1] > 1 and _maps.only_mosaic(sections, ax, 1) is None
    leaders, strength = shares.argmax(1), 0 if pies else np.minimum(shares.max(1, keepdims=True) / _SURE, 1)
    shades, inches = GRAY + strength * (palette[leaders] - GRAY), 0.8 + 0.07 * max(map(len, names))
    drawn = _maps.draw_colors(sections, shades, ax, palette, names, legend_inches=inches)
    for panel, section in zip(drawn.axes, sections if pies else (), strict=False):
        _draw_pies(panel, section, shares[section.rows], palette)
    return drawn.finish(show, return_fig)


def _draw_pies(ax: Any, section: Tissue, shares: np.ndarray, palette: np.ndarray) -> None:
    """Clockwise from the top, in the order of the legend."""
    from matplotlib.collections import PolyCollection

    rows, types = np.nonzero(shares > _THINNEST)
    turns = shares.cumsum(1)[rows, types, None] - shares[rows, types, None] * np.linspace(0, 1, _CORNERS)
    arcs = _RADIUS * section.diameter * np.stack([np.sin(2 * np.pi * turns), -np.cos(2 * np.pi * turns)], axis=2)
    wedges = section.coords[rows, None] + np.pad(arcs, [(0, 0), (1, 0), (0, 0)])
    collection = PolyCollection(list(wedges), facecolor=palette[types], linewidth=0, rasterized=len(rows) > _MOST_PIES)
    ax.add_collection(collection, autolim=False)
