"""Values drawn on the tissue."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nsf._adata.results import Result
from nsf._adata.results.names import SET_ASIDE
from nsf._adata.results.result import check_style
from nsf._core.model.factors import Stat
from nsf._core.model.postprocess import Style
from nsf.pl._figure import TEXT, Panels, Target, fitting, panels, places, tidy_columns
from nsf.pl._mosaic import Mosaic, mosaic_inches
from nsf.pl._tissue import MARGIN, Tissue, group_sizes, panel_size

_TOP_QUANTILE = 0.995  # a few extreme spots must not set the range
_RARE = 20  # so many observations are more than strays, however many others there are
_TITLE_LETTERS = 40  # in a line as wide as a panel
_MOST_PANELS = 32  # for the sections of a plot that has one map; more make a mosaic


@dataclass(frozen=True)
class Layer:
    """What one map shows."""

    title: str
    values: Callable[[], np.ndarray]  # makes them, [N], so that only one map's are in memory at a time
    limits: tuple[float, float] | None = None
    views: Callable[[], Sequence[Tissue]] | None = None  # makes what is drawn in place of the sections


def coloring(values: np.ndarray, cmap: str | None, limits: tuple[float, float] | None = None) -> dict[str, Any]:
    """A square-root scale from zero, or a diverging one. A few extreme spots do not set the range."""
    from matplotlib.colors import Normalize, PowerNorm

    if limits is not None:
        return {"norm": Normalize(*limits), "cmap": cmap or "viridis"}
    sizes = np.abs(values)
    top = max(high_level(sizes, _TOP_QUANTILE), sizes.max() / 50) or 1.0
    if values.min() < 0:
        return {"norm": Normalize(-top, top), "cmap": cmap or "coolwarm"}
    return {"norm": PowerNorm(0.5, 0, top), "cmap": cmap or "viridis"}


def high_level(values: np.ndarray, quantile: float) -> float:
    """Where a color scale ends: at a quantile, unless that is in the noise below a rare factor's few observations."""
    rare = np.partition(values, -_RARE)[-_RARE] if len(values) > _RARE else 0
    return max(np.quantile(values, quantile), rare / 2)


def draw_layer(
    axes: Sequence[Any],
    sections: Sequence[Tissue | Mosaic],
    layer: Layer,
    cmap: str | None,
    points: float = TEXT["fontsize"],
) -> None:
    """One map for each section, on one color scale. `points` is the size of the title."""
    from matplotlib.ticker import MaxNLocator

    values = layer.values()
    scale = coloring(values, cmap, layer.limits)
    views = layer.views() if layer.views else ()
    for ax, section in zip(axes, views or sections, strict=True):
        artist = section.draw(ax, values, **scale)
    for ax, view in zip(axes, views, strict=False):
        ax.set_ylabel(view.caption, **TEXT)
    axes[0].set_title(layer.title, **TEXT | {"fontsize": points})
    bar = axes[0].figure.colorbar(artist, cax=axes[0].inset_axes((1.03, 0.15, 0.035, 0.7)), ticks=MaxNLocator(3))
    bar.outline.set_visible(False)
    bar.ax.tick_params(labelsize=7, length=2)


def draw_colors(
    sections: Sequence[Tissue],
    shades: np.ndarray,
    ax: Target,
    palette: np.ndarray,
    names: Sequence[str],
    *,
    legend_inches: float,
    labels: np.ndarray | None = None,
) -> Panels:
    """One map of colors [N, 3], with a legend of about that width. Those of different `labels` [N] never mix."""
    from matplotlib.patches import Patch

    legend_height = len(names) / 4
    if mosaic := only_mosaic(sections, ax, 1):
        width, height = mosaic.inches
        drawn = panels(ax, 1, 1, (width + legend_inches + MARGIN, max(height + 0.2, legend_height)))
        mosaic.draw(drawn.axes[0], shades, labels)
        mosaic.name_sections(drawn.axes[0])
    else:
        n_columns = tidy_columns(groups := group_sizes(sections), 4)
        n_rows = places(groups, n_columns)[-1] // n_columns + 1
        scale, (width, height) = 1.7 if n_columns == 1 else 1, panel_size(sections)
        height = fitting(max(scale * height, legend_height / n_rows), n_rows, legend_height / n_rows)
        drawn = panels(ax, len(sections), n_columns, (scale * width + legend_inches / n_columns, height), groups)
        for panel, section in zip(drawn.axes, sections, strict=True):
            section.draw(panel, shades, labels)
            panel.set_title(section.caption, **TEXT)
    drawn.legend([Patch(color=color) for color in palette], names)
    return drawn


def too_few(sections: Sequence[Tissue], ax: Target, n_panels: int) -> bool:
    """Whether the user's axes are `n_panels`, and so too few for a section each."""
    return len(sections) > 1 and np.asarray(ax, object).size == n_panels


def given_mosaic(sections: Sequence[Tissue], ax: Target, n_panels: int) -> Mosaic | None:
    """A mosaic that suits the last of the user's axes, if they are too few."""
    if not too_few(sections, ax, n_panels):
        return None
    last = np.ravel(np.asarray(ax, object))[-1]
    width, height = last.bbox.size / last.figure.dpi
    return Mosaic(sections, (width, height))


def only_mosaic(sections: Sequence[Tissue], ax: Target, n_panels: int) -> Mosaic | None:
    """For a plot that has one map: its mosaic, unless each section can have a panel."""
    if ax is not None:
        return given_mosaic(sections, ax, n_panels)
    side = mosaic_inches(len(sections))
    return Mosaic(sections, (side, side)) if len(sections) > _MOST_PANELS else None


def factor_values(result: Result, style: Style = "spde", stat: Stat = "mean") -> Callable[[int], np.ndarray]:
    """What makes a factor for drawing. In SPDE style that is in multiples of its mean, which is easier to read."""
    check_style(style, stat)
    factors = result.factors()
    means = factors.totals / np.count_nonzero(result.model.size_factors)
    return partial(replace(factors, totals=means).column, style=style, stat=stat)


def factor_name(result: Result, factor: int) -> str:
    """Its name; its spatial share, or else its kind; a prior that belies the share; and any stability."""
    row = result.table.iloc[factor]
    name, kind = result.titles.iloc[factor], "spatial" if row["spatial"] else "nonspatial"
    # A real-valued fit has the role in this column. A zero is no measurement either: it says that none was found.
    share = row["spatial_share"] if result.fit.nonnegative else np.nan
    if result.fit.is_background[factor]:
        notes = ["background"]
    elif share > 0:
        name, notes = f"{name}, {share:.0%} spatial", [] if row["spatial"] else ["nonspatial prior"]
    else:
        notes = ["spatial prior, not confirmed" if share == 0 and row["spatial"] else kind]
    if row.get(SET_ASIDE):
        notes.append("set aside")
    if "stability" in row:
        notes.append(f"stability {row['stability']:.2f}")
    name, note = textwrap.fill(name, _TITLE_LETTERS, break_on_hyphens=False), f"({', '.join(notes)})"
    return name + (" " if len(name + note) < _TITLE_LETTERS else "\n") + note if notes else name
