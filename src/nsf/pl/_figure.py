"""Making a figure and handing it over."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Target: TypeAlias = Union["Axes", Sequence["Axes"], np.ndarray, None]
Drawn: TypeAlias = Union["Figure", list["Axes"], None]

TEXT: dict[str, Any] = {"parse_math": False, "usetex": False, "fontsize": 9}
"""For text with users' names in it: a dollar sign does not start a formula."""

BLUE = "#3b6ea5"
MOST_INCHES = 30  # a side of a figure: that of a poster


@dataclass(frozen=True)
class Panels:
    """The axes to draw in, row by row."""

    figure: Any
    axes: list[Any]
    given: bool

    def legend(self, handles: Sequence[Any], labels: Sequence[str]) -> None:
        """A legend to the right. Labels are set afterwards, because matplotlib hides those that start with "_"."""
        blank = ["-"] * len(labels)
        if self.given:
            box = self.axes[-1].legend(handles, blank, loc="center left", bbox_to_anchor=(1.02, 0.5), frameon=False)
        else:
            box = self.figure.legend(handles, blank, loc="outside right center", frameon=False)
        for text, label in zip(box.get_texts(), labels, strict=True):
            text.set(text=label, **TEXT)

    def finish(self, show: bool | None, return_fig: bool) -> Drawn:
        """The figure if it is asked for, else the axes unless it is shown."""
        import matplotlib.pyplot as plt

        if show is None:
            show = not (return_fig or self.given)
        if show and plt.get_backend().lower() != "agg":
            plt.show()
        return self.figure if return_fig else None if show else self.axes


def panels(
    ax: Target, n: int, n_columns: int, size: tuple[float, float], groups: Sequence[int] = (), **grid: Any
) -> Panels:
    """The user's axes, or a new grid of `n` panels with a size in inches for each, in `groups` of so many."""
    import matplotlib.pyplot as plt

    if ax is not None:
        axes = list(np.ravel(np.asarray(ax, object)))
        if len(axes) != n:
            raise ValueError(f"This plot has {n} panels, but `ax` has {len(axes)}. Pass one Axes for each, or none.")
        return Panels(axes[0].figure, axes, given=True)
    n_columns = min(n, n_columns)
    used = places(groups or [n], n_columns)
    n_rows = int(used[-1]) // n_columns + 1
    inches = size[0] * n_columns, size[1] * n_rows
    figure, cells = plt.subplots(n_rows, n_columns, figsize=inches, layout="constrained", squeeze=False, **grid)
    for spare in np.delete(cells, used):
        spare.remove()
    return Panels(figure, list(cells.flat[used]), given=False)


def places(groups: Sequence[int], n_columns: int) -> np.ndarray:
    """The cells of a grid, counted row by row, for groups of so many. Only whole groups share a row."""
    cells, free = [], 0
    for size in groups:
        if size > -free % n_columns:
            free += -free % n_columns
        cells.append(np.arange(free, free + size))
        free += size + (-size % n_columns if size > n_columns else 0)
    return np.concatenate(cells)


def tidy_columns(groups: Sequence[int], usual: int) -> int:
    """About the usual number of columns. With several groups, that which leaves the fewest cells empty."""
    choices = (usual, usual + 1, usual + 2, usual - 1) if len(groups) > 1 else (usual,)
    return min(min(choices, key=lambda n: n * (places(groups, n)[-1] // n + 1)), sum(groups))


def fitting(inches: float, n: float, least: float) -> float:
    """Inches for each of `n` things in a line. To keep them at `least`, the line may have twice the usual length."""
    return min(inches, max(MOST_INCHES / n, min(least, 2 * MOST_INCHES / n)))


def chart(ax: Any, x: str, y: str) -> None:
    """Label the axes of a chart, and open its frame."""
    ax.set_xlabel(x, **TEXT)
    ax.set_ylabel(y, **TEXT)
    ax.tick_params(labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(False)


def color_bar(figure: Any, image: Any, beside: Any, label: str) -> None:
    """To the right of some axes."""
    bar = figure.colorbar(image, ax=beside, pad=0.02, shrink=0.6)
    bar.set_label(label, **TEXT)
    bar.ax.tick_params(labelsize=8)
