import numpy as np

from nsf._adata import options, results
from nsf._adata.tables import Data
from nsf.pl import _maps
from nsf.pl._figure import BLUE, TEXT, Drawn, Target, chart, panels


def spatial_importance(
    adata: Data,
    *,
    size: float = 1.0,
    cmap: str | None = None,
    key: str | None = None,
    table_key: str | None = None,
    ax: Target = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Histograms of the spatial importance of genes and of observations, and the map of the latter.

    Parameters
    ----------
    adata, size, cmap, key, table_key, ax, show, return_fig
        As in :func:`~nsf.pl.factors`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> nsf.pl.spatial_importance(fitted)
    """
    result = results.read(adata, key, table_key)
    sections, slot = _maps.tissues(result, size), f"{result.key}_spatial_importance"
    if slot not in result.adata.obs or slot not in result.adata.var:
        raise options.MissingKeyError(f"The column {slot!r} has been removed from obs or var. Fit again.")
    expressed = result.columns[result.model.gene_rates[result.genes] != 0]
    scores = {"genes": result.adata.var[slot].to_numpy()[expressed], "observations": result.adata.obs[slot].to_numpy()}
    width, height = _maps.panel_size(sections)
    drawn = panels(ax, 2 + len(sections), 6, (width + 0.2, max(height, 2.6)))
    for panel, (name, values) in zip(drawn.axes, scores.items(), strict=False):
        panel.hist(values, np.linspace(0, 1, 41), color=BLUE)
        panel.set_title(name.capitalize(), **TEXT)
        chart(panel, "spatial importance", f"number of {name}")
    _maps.draw_layer(drawn.axes[2:], sections, _maps.Layer("Spatial importance", scores["observations"], (0, 1)), cmap)
    for panel, section in zip(drawn.axes[2:], sections, strict=True):
        panel.set_xlabel(section.name or "", **TEXT)
    return drawn.finish(show, return_fig)
