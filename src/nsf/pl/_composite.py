from collections.abc import Callable, Iterable
from typing import Literal

import numpy as np

from nsf._adata import results
from nsf._adata.common import Data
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
    genes = result.top_names(n_genes, rank_by, gene_symbols)
    blend = _blend(_maps.factor_values(result), chosen, palette, len(result.rows))
    labels = [f"{result.table.index[i]}: {', '.join(genes[:, i])}" for i in chosen]
    return _maps.draw_colors(sections, blend, ax, palette, labels, legend_inches=2).finish(show, return_fig)


def _blend(values: Callable[[int], np.ndarray], chosen: list[int], palette: np.ndarray, n_obs: int) -> np.ndarray:
    """Colors [N, 3], mixed in one factor at a time."""
    channels, total, highest = np.zeros((3, n_obs)), np.zeros(n_obs), np.zeros(n_obs)
    for factor, color in zip(chosen, palette, strict=True):
        level = values(factor).clip(0)
        level = np.minimum(level / (np.quantile(level, 0.99) + 1e-12), 1)
        weight = level**3 + 1e-12  # the strongest factor leads, or mixtures would all be brown
        for channel, part in zip(channels, color, strict=True):
            channel += part * weight
        total += weight
        np.maximum(highest, level, out=highest)
    strength = np.sqrt(highest)
    channels *= strength / total
    channels += (1 - strength) * 0.92
    return channels.T
