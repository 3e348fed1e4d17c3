from collections.abc import Iterable, Sequence

import numpy as np

from nsf._adata import results
from nsf._adata.common import Data, frames
from nsf._adata.results import Result
from nsf._adata.results import labels as reader
from nsf.pl import _maps
from nsf.pl._figure import Drawn, Panels, Target
from nsf.pl._palette import GRAY, of_labels
from nsf.pl._tissue import Tissue, tissues
from nsf.pl._window import Crop


def domains(
    adata: Data,
    *,
    fade: bool = False,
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
    """The map of the domains from :func:`~nsf.tl.domains`. A domain has one color in all sections and subsets.

    The colors are those in `uns["nsfh_domain_colors"]`, as in scanpy and squidpy, if that has one for each domain.
    Where observations share a pixel, it shows their most frequent domain.

    Parameters
    ----------
    fade
        Let each observation's color fade to gray as its confidence falls.
    adata, size, library_id, groupby, sort_by, crop, key, table_key, ax, show, return_fig
        As in :func:`~nsf.pl.factors`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> nsf.tl.domains(fitted, 5)
    >>> nsf.pl.domains(fitted)
    """
    result = results.read(adata, key, table_key)
    sections = tissues(result, size, library_id, groupby, sort_by, crop)
    return _draw(result, "domains", sections, ax, fade).finish(show, return_fig)


def cell_types(
    adata: Data,
    *,
    fade: bool = False,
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
    """The map of the labels from :func:`~nsf.tl.cell_types` or :func:`~nsf.tl.deconvolve`.

    Parameters
    ----------
    adata, fade, size, library_id, groupby, sort_by, crop, key, table_key, ax, show, return_fig
        As in :func:`~nsf.pl.domains`. The colors may be set in `uns["nsfh_label_colors"]`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> nsf.tl.cell_types(fitted)
    >>> nsf.pl.cell_types(fitted)
    """
    result = results.read(adata, key, table_key)
    sections = tissues(result, size, library_id, groupby, sort_by, crop)
    return _draw(result, "labels", sections, ax, fade).finish(show, return_fig)


def _draw(result: Result, of: reader.Of, sections: Sequence[Tissue], ax: Target, fade: bool) -> Panels:
    labels = reader.read(result, of)
    palette = of_labels(result, of, labels)
    shades = np.vstack([palette, np.full(3, GRAY)])[labels.codes]  # none is code −1
    if fade:
        shades = GRAY + (shades - GRAY) * np.nan_to_num(reader.confidence(result, of)).clip(0, 1)[:, None]
    shown = np.setdiff1d(labels.codes[np.concatenate([section.rows for section in sections])], -1)
    names = list(frames.text(labels.categories[shown]))
    inches = 0.8 + 0.07 * max(map(len, names), default=0)
    return _maps.draw_colors(sections, shades, ax, palette[shown], names, legend_inches=inches, labels=labels.codes)
