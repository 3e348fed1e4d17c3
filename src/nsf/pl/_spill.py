import numpy as np
import pandas as pd

from nsf._adata import results
from nsf._adata.common import Data, frames
from nsf._adata.results import Result, labels
from nsf._core.model.postprocess import normalized
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import indicator
from nsf._core.space.geometry import locate
from nsf.pl._figure import TEXT, Drawn, Target, chart, color_bar, fitting, panels


def spill(
    adata: Data,
    *,
    cmap: str | None = None,
    key: str | None = None,
    table_key: str | None = None,
    ax: Target = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """Who spills into whom: for the cells of each label, the share of their counts that each other label has made.

    The foreign counts of a factor are laid to the labels that make it, as far as those are neighbors. Spill within a
    lineage cannot be seen. Run :func:`~nsf.tl.cell_types` first; labels may be renamed or merged.

    Parameters
    ----------
    adata, cmap, key, table_key, ax, show, return_fig
        As in :func:`~nsf.pl.factors`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> nsf.tl.cell_types(fitted)
    >>> nsf.pl.spill(fitted)
    """
    result = results.read(adata, key, table_key)
    title = "" if result.spill is not None and result.fit.spills else "The data show no spill"
    types = labels.read(result, "labels").remove_unused_categories()
    with threads.using(None):
        percents = 100 * _shares(result, types)
    names = list(frames.text(types.categories))
    side, margin = fitting(0.2, len(names), 0.1) * len(names), 1.2 + 0.07 * max(map(len, names))
    drawn = panels(ax, 1, 1, (max(side, 2) + margin + 1, max(side, 2) + margin))
    (panel,) = drawn.axes
    image = panel.imshow(percents, cmap=cmap or "Blues", vmin=0, vmax=max(percents.max(), 1), interpolation="nearest")
    panel.set_xticks(range(len(names)), names, rotation=90, **TEXT)
    panel.set_yticks(range(len(names)), names, **TEXT)
    panel.set_title(title, **TEXT)
    chart(panel, "made by", "found in")
    color_bar(drawn.figure, image, panel, "% of their counts")
    return drawn.finish(show, return_fig)


def _shares(result: Result, types: pd.Categorical) -> np.ndarray:
    """[found in, made by]."""
    known, fit, n_types = types.codes >= 0, result.fit, len(types.categories)
    codes, depths = types.codes[known], result.size_factors[known]
    whole, own = (
        result.factors(known, own=own).activity(codes, n_types, depths) * fit.loadings.sum(0) for own in (False, True)
    )
    locations = locate(result.coordinates()[known], result.sections.codes[known], len(result.sections.names)).apart()
    members = indicator(codes, n_types) @ indicator(locations.of_observation, len(codes)).T
    offered = (members @ locations.graph @ members.T).toarray()[..., None] * own / members.sum(1)[:, None]
    foreign = (whole - own) * ~fit.is_background / (whole.sum(1, keepdims=True) + 1e-300)
    return np.einsum("rsl,rl->rs", normalized(offered * (1 - np.eye(n_types))[..., None], 1), foreign)
