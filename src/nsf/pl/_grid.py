"""Laying out many maps, so that the figure keeps a usable size."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nsf.pl._figure import MOST_INCHES, TEXT, Panels, Target, fitting, panels
from nsf.pl._maps import Layer, draw_layer, given_mosaic, too_few
from nsf.pl._mosaic import Mosaic, mosaic_inches
from nsf.pl._tissue import MARGIN, Tissue, panel_size

_MOST_COLUMNS, _MOST_ROWS = 12, 16  # panels of the least size then fill the largest figure
_FEW_SECTIONS = 4  # more are hard to follow through rows that repeat
_MOST_DISCS_IN_ALL = 1_000_000  # in a figure; an image is much quicker to draw
_LEAST_SECTION, _LEAST_MOSAIC = 1.8, 2.4  # inches of a panel, under which its title does not fit
_MOST_NAMES = 300  # in a figure; text is slow to draw

Rows = Sequence[Sequence[Layer]]


def grid(
    sections: Sequence[Tissue], rows: Rows, cmap: str | None, ax: Target, *, group: int = 1, ncols: int | None = None
) -> Panels:
    """Rows of maps, each repeated for every section. Only the last row may be shorter.

    Rows that are too long or too many are laid out anew, with each `group` of maps kept together. The list of axes
    keeps its order. If that is not enough, each map is one mosaic. `ncols` fixes the number of maps in a row.
    """
    layers = [layer for row in rows for layer in row]
    if ax is not None:
        if mosaic := given_mosaic(sections, ax, len(layers)):
            return _draw_mosaics(panels(ax, len(layers), 1, mosaic.inches), mosaic, layers, len(sections), cmap)
        drawn = panels(ax, len(layers) * len(sections), 1, panel_size(sections))
        return _draw_stacks(drawn, sections, rows, cmap, len(rows[0]))
    if len(sections) == 1 and ncols:
        return _draw_stacks(panels(None, len(layers), ncols, panel_size(sections)), sections, rows, cmap, ncols)
    across = _maps_in_a_row(sections, len(layers), len(rows[0]), group)
    if across is None:
        drawn, mosaic = _mosaic_panels(sections, len(layers), group, ncols)
        return _draw_mosaics(drawn, mosaic, layers, len(sections), cmap)
    drawn, size = _stack_panels(sections, rows, across)
    shrunk = size[0] / panel_size(sections)[0]
    views: Sequence[Tissue | Mosaic] = sections
    if across != len(rows[0]) and len(layers) * sum(len(section.rows) for section in sections) > _MOST_DISCS_IN_ALL:
        views = [section if section.crowded else Mosaic([section], size) for section in sections]
    return _draw_stacks(drawn, sections, rows, cmap, across, views, max(7, TEXT["fontsize"] * shrunk))


def has_mosaics(sections: Sequence[Tissue], n_maps: int, ax: Target) -> bool:
    """Whether one row of so many maps leaves no panel for each section."""
    if ax is not None:
        return too_few(sections, ax, n_maps)
    return _maps_in_a_row(sections, n_maps, n_maps, 1) is None


def _n_rows(n: int, across: int) -> int:
    return -(-n // across)


def _maps_in_a_row(sections: Sequence[Tissue], n_maps: int, usual: int, group: int) -> int | None:
    """How many maps go side by side if each section has its own Axes; `None` if that cannot fit."""
    n_sections, (width, height) = len(sections), panel_size(sections)

    def inches(across: int) -> float:
        return max(across * width, _n_rows(n_maps, across) * n_sections * height)

    def fits(across: int) -> bool:
        return across <= max(_MOST_COLUMNS, group) and _n_rows(n_maps, across) * n_sections <= _MOST_ROWS

    # A little shrinking is better than a new layout.
    if fits(usual) and (usual == n_maps or inches(usual) <= _MOST_COLUMNS * width):
        return usual
    choices = range(group if n_sections <= _FEW_SECTIONS else n_maps, n_maps + 1, group)
    fitted = [across for across in choices if fits(across)]
    return min(fitted or (choices if n_sections == 1 else []), key=inches, default=None)


def _stack_panels(sections: Sequence[Tissue], rows: Rows, across: int) -> tuple[Panels, tuple[float, float]]:
    """Axes in which each map's sections lie below one another, and the inches of each."""
    n_maps, n_sections, (width, height) = sum(map(len, rows)), len(sections), panel_size(sections)
    n_rows = _n_rows(n_maps, across) * n_sections
    size = fitting(width, across, _LEAST_SECTION), fitting(height, n_rows, _LEAST_SECTION)
    drawn = panels(None, n_rows * across, across, size)
    stacks = np.array(drawn.axes, object).reshape(-1, n_sections, across).swapaxes(1, 2).reshape(-1, n_sections)
    for spare in stacks[n_maps:].flat:
        spare.remove()
    by_row = np.split(stacks[:n_maps], range(len(rows[0]), n_maps, len(rows[0])))
    return replace(drawn, axes=[ax for row in by_row for ax in row.T.flat]), size


def _draw_stacks(
    drawn: Panels,
    sections: Sequence[Tissue],
    rows: Rows,
    cmap: str | None,
    across: int,
    views: Sequence[Tissue | Mosaic] = (),
    points: float = TEXT["fontsize"],
) -> Panels:
    """Each map in a stack of axes. `views` are drawn in place of the sections, and `points` sizes the titles."""
    stacks: list[tuple[Any, Layer]] = []
    for layers in rows:
        first = len(stacks) * len(sections)
        axes = np.array(drawn.axes[first : first + len(layers) * len(sections)], object).reshape(len(sections), -1)
        stacks += zip(axes.T, layers, strict=True)
    for stack, layer in stacks:
        draw_layer(list(stack), views or sections, layer, cmap, points)
    for stack, layer in stacks[::across]:
        for left, section in zip(stack, sections, strict=True):
            if section.name is not None and not layer.views:
                left.set_ylabel(section.caption, **TEXT)
    return drawn


def _mosaic_panels(sections: Sequence[Tissue], n_maps: int, group: int, ncols: int | None) -> tuple[Panels, Mosaic]:
    """An Axes for each map, in the number of columns that gives the mosaics the most room."""
    wanted = mosaic_inches(len(sections)) + MARGIN

    def merit(across: int) -> tuple[float, int, int]:
        n_rows = _n_rows(n_maps, across)
        return min(wanted, MOST_INCHES / max(across, n_rows)), -across * n_rows, across

    across = min(ncols, n_maps) if ncols else max(range(group, n_maps + 1, group), key=merit)
    width, height = (fitting(wanted, n, _LEAST_MOSAIC) for n in (across, _n_rows(n_maps, across)))
    mosaic = Mosaic(sections, (width - MARGIN, height - MARGIN))
    size = max(mosaic.inches[0] + MARGIN, min(width, _LEAST_MOSAIC)), mosaic.inches[1] + MARGIN
    return panels(None, n_maps, across, size), mosaic


def _draw_mosaics(drawn: Panels, mosaic: Mosaic, layers: Sequence[Layer], n_sections: int, cmap: str | None) -> Panels:
    points = float(np.clip(2.5 * mosaic.inches[0], TEXT["fontsize"], 14))  # a large figure is seen from afar
    for ax, layer in zip(drawn.axes, layers, strict=True):
        draw_layer([ax], [mosaic], layer, cmap, points)
    for ax in drawn.axes if len(layers) * n_sections <= _MOST_NAMES else drawn.axes[:1]:
        mosaic.name_sections(ax)
    return drawn
