from collections.abc import Iterable

import numpy as np

from nsf._adata import results
from nsf._adata.common import Data, options
from nsf.pl import _maps
from nsf.pl._figure import BLUE, TEXT, Drawn, Panels, Target, chart, panels
from nsf.pl._mosaic import Mosaic
from nsf.pl._tissue import MARGIN, group_sizes, panel_size, tissues
from nsf.pl._window import Crop


def spatial_importance(
    adata: Data,
    *,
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
    """Histograms of the spatial importance of genes and of observations, and the map of the latter.

    With `library_id` or `crop`, the histogram too has only the observations that are drawn.

    Parameters
    ----------
    adata, size, cmap, library_id, groupby, sort_by, crop, key, table_key, ax, show, return_fig
        As in :func:`~nsf.pl.factors`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> nsf.pl.spatial_importance(fitted)
    """
    result = results.read(adata, key, table_key)
    sections, slot = tissues(result, size, library_id, groupby, sort_by, crop), f"{result.key}_spatial_importance"
    if slot not in result.adata.obs or slot not in result.adata.var:
        raise options.MissingKeyError(f"The column {slot!r} has been removed from obs or var. Fit again.")
    expressed = result.columns[result.expressed]
    importance = result.adata.obs[slot].to_numpy()
    layer = _maps.Layer("Spatial importance", lambda: importance, (0, 1))
    if mosaic := _maps.only_mosaic(sections, ax, 3):
        drawn = _beside_histograms(mosaic) if ax is None else panels(ax, 3, 3, mosaic.inches)
        _maps.draw_layer(drawn.axes[2:], [mosaic], layer, cmap)
        mosaic.name_sections(drawn.axes[2])
    else:
        width, height = panel_size(sections)
        groups = [] if groupby is None else [2, *group_sizes(sections)]
        drawn = panels(ax, 2 + len(sections), 6, (width + 0.2, max(height, 2.6)), groups)
        _maps.draw_layer(drawn.axes[2:], sections, layer, cmap)
        for panel, section in zip(drawn.axes[2:], sections, strict=True):
            panel.set_xlabel(section.caption, **TEXT)
    shown = np.concatenate([section.rows for section in sections])
    scores = {"genes": result.adata.var[slot].to_numpy()[expressed], "observations": importance[shown]}
    for panel, (name, values) in zip(drawn.axes, scores.items(), strict=False):
        panel.hist(values, np.linspace(0, 1, 41), color=BLUE)
        panel.set_title(name.capitalize(), **TEXT)
        chart(panel, "spatial importance", f"number of {name}")
    return drawn.finish(show, return_fig)


def _beside_histograms(mosaic: Mosaic) -> Panels:
    import matplotlib.pyplot as plt

    (width, height), chart_inches = mosaic.inches, 3.5
    figure = plt.figure(figsize=(chart_inches + width + 3 * MARGIN, height + MARGIN), layout="constrained")
    cells = figure.add_gridspec(4, 2, width_ratios=[chart_inches, width])
    return Panels(figure, [figure.add_subplot(cell) for cell in (cells[1, 0], cells[2, 0], cells[:, 1])], given=False)
