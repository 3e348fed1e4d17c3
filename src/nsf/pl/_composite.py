from collections.abc import Callable, Iterable
from typing import Any, Literal

import numpy as np

from nsf._adata import results
from nsf._adata.common import Data
from nsf.pl import _maps
from nsf.pl._figure import TEXT, Drawn, Target
from nsf.pl._palette import GRAY, N_PLAIN, colors
from nsf.pl._tissue import Tissue, tissues
from nsf.pl._window import Crop

_SQUARES = 20  # along the longer side of a section; each has room for one number


def composite(
    adata: Data,
    factors: str | int | Iterable[str | int] | None = None,
    *,
    n_genes: int = 2,
    rank_by: Literal["evidence", "loading"] = "evidence",
    gene_symbols: str | None = None,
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
    """The spatial factors blended in one map, each in its own color.

    A spot's color mixes those of the factors that are high there, each relative to its own range. It fades to gray
    where none is. With over nine factors, those that form a region have their number written on it.

    Parameters
    ----------
    factors
        As in :func:`~nsf.pl.factors`. By default the spatial ones, or all if there are none.
    adata, n_genes, rank_by, gene_symbols, size
        As in :func:`~nsf.pl.factors`.
    library_id, groupby, sort_by, crop, key, table_key, ax, show, return_fig
        Likewise.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> nsf.pl.composite(fitted)
    """
    result = results.read(adata, key, table_key)
    chosen = result.select("spatial" if factors is None and result.fit.n_spatial else factors)
    sections, palette = tissues(result, size, library_id, groupby, sort_by, crop), colors(len(chosen), pale=False)
    genes = result.top_names(n_genes, rank_by, gene_symbols)
    blend, leader = _blend(_maps.factor_values(result), chosen, palette, len(result.rows))
    labels = [f"{result.titles.iloc[i]}: {', '.join(genes[:, i])}" for i in chosen]
    drawn = _maps.draw_colors(sections, blend, ax, palette, labels, legend_inches=2)
    if len(chosen) > N_PLAIN and len(drawn.axes) == len(sections):  # a mosaic has no room for numbers
        for panel, section in zip(drawn.axes, sections, strict=True):
            if len(section.rows):
                _number(panel, section, leader[section.rows], 7 if len(sections) == 1 else 5)
    return drawn.finish(show, return_fig)


def _blend(
    values: Callable[[int], np.ndarray], chosen: list[int], palette: np.ndarray, n_obs: int
) -> tuple[np.ndarray, np.ndarray]:
    """Colors [N, 3], mixed in one factor at a time; and the factor that is highest there, or −1 if none is high."""
    leader = np.full(n_obs, -1, np.int32)
    channels, total, highest = np.zeros((3, n_obs)), np.zeros(n_obs), np.zeros(n_obs)
    for factor, color in zip(chosen, palette, strict=True):
        level = values(factor).clip(0)
        level = np.minimum(level / (_maps.high_level(level, 0.99) + 1e-12), 1)
        weight = level**3 + 1e-12  # the strongest factor leads, or mixtures would all be brown
        for channel, part in zip(channels, color, strict=True):
            channel += part * weight
        total += weight
        leader[level > np.maximum(highest, 0.5)] = factor
        np.maximum(highest, level, out=highest)
    strength = np.sqrt(highest)
    channels *= strength / total
    channels += (1 - strength) * GRAY
    return channels.T, leader


def _number(ax: Any, section: Tissue, leader: np.ndarray, points: float) -> None:
    """Write each factor's number in the square where it leads most, if that is at a third of the spots or more."""
    places = np.pad(section.coords, [(0, 0), (0, 2 - section.coords.shape[1])])
    side = np.ptp(places, axis=0).max() / _SQUARES or 1
    squares = ((places - places.min(0)) // side).astype(np.int32) @ [_SQUARES + 1, 1]
    sizes, free = np.bincount(squares), np.ones(squares.max() + 1, bool)
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
    for factor in np.unique(leader[leader >= 0]):
        n_led = np.bincount(squares[leader == factor], minlength=len(sizes))
        if (n_led := n_led * (free & (3 * n_led >= np.maximum(sizes, np.median(sizes[sizes > 0]))))).any():
            free[best := n_led.argmax()] = False
            center = np.median(places[(leader == factor) & (squares == best)], axis=0)
            ax.text(
                *center, factor + 1, **TEXT | {"fontsize": points}, ha="center", va="center", bbox=box, in_layout=False
            )
