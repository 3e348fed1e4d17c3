"""The sections of a fit, and how one is drawn."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from nsf._adata.common import options
from nsf._adata.results import Result
from nsf._core.runtime.arrays import indicator
from nsf._core.space.nearest import tree_of
from nsf.pl._order import arranged
from nsf.pl._pixels import IMAGE, Pixels, binned
from nsf.pl._window import Crop, Window

_MOST_DISCS = 60_000  # more are averaged into pixels
_PIXELS, _MOST_PIXELS = 500, 2000  # along the longer side
_DPI = 250  # enough to save the figure for print
_PANEL_INCHES = 2.6  # three side by side fill a page
MARGIN = 0.5  # inches for a map's title, and for its colorbar


@dataclass(frozen=True)
class Tissue:
    """One section as seen from above, with y pointing down as in an image. A line is drawn as a strip."""

    name: str | None
    rows: np.ndarray  # its observations
    coords: np.ndarray  # [n, 1 or 2]
    size: float  # of a spot, relative to the spacing
    group: str | None = None  # the heading that it stands under
    window: Window | None = None  # if only a part is shown, which may hold no observation
    part_of: "Tissue | None" = None  # and what that is a part of
    _rasters: dict[float, tuple[Pixels, np.ndarray]] = field(default_factory=dict, init=False)  # by a pixel's side

    def within(self, window: Window) -> "Tissue":
        """The part in a window."""
        inside = window.holds(self.coords)
        return replace(self, rows=self.rows[inside], coords=self.coords[inside], window=window, part_of=self.whole)

    @property
    def whole(self) -> "Tissue":
        """All of the section, whatever its window."""
        return self.part_of or self

    @property
    def caption(self) -> str:
        """For a panel of its own: its group above its name."""
        return "\n".join(filter(None, (self.group, self.name)))

    @cached_property
    def points(self) -> np.ndarray:
        """The distinct locations, [U, 2]."""
        keys = np.sort(self._keys())
        return keys[keys != np.append(np.nan, keys[:-1])].view(float).reshape(-1, 2)

    @property
    def crowded(self) -> bool:
        """Whether it has more locations than a panel has pixels."""
        return len(self.points) > _MOST_DISCS

    @cached_property
    def diameter(self) -> float:
        """Of a spot."""
        if len(self.whole.points) < 2:
            return 1.0
        # On a grid these neighbors are hardly farther than the first. Among scattered cells they measure the gaps.
        gaps = np.median(self._gaps, axis=0)
        return self.size * max(1.15 * gaps[len(gaps) // 2], gaps[-1], self._spans.max() / _PIXELS)

    @property
    def hole(self) -> float:
        """The radius of the widest gaps that chance leaves between the cells of its sparser parts."""
        return 1.5 * self.size * np.quantile(self._gaps[:, -1], 0.9)

    @cached_property
    def pitch(self) -> float:
        """The step of a grid, even if its coordinates were rounded. Among scattered cells it is just a short length.

        A bin must be a whole number of steps wide. Otherwise some would hold more of a grid than others, in stripes.
        """
        gaps = self._gaps[:, 1:]
        return gaps[gaps <= 1.25 * np.median(gaps[:, 0])].mean()

    def side_holding(self, n: int) -> float:
        """The side of a square that usually holds so many locations. The tissue's edge would make it seem longer."""
        return 2 * np.quantile(self._distances(n, 50, np.inf)[:, -1], 0.25)

    def squares(self, side: float) -> np.ndarray:
        """Which square of that side each observation is in, [n, 1 or 2]. Their edges run between a grid's lines."""
        return ((self.coords - self._origin[: self.coords.shape[1]]) / side).astype(np.int32)

    @property
    def aspect(self) -> float:
        """Height over width."""
        if self.coords.shape[1] == 1:
            return 0.25
        width, height = self._spans + (0 if self.window else self.diameter)
        return height / width

    def draw(self, ax: Any, values: np.ndarray, labels: np.ndarray | None = None, **coloring: Any) -> Any:
        """Draw the section's part of some values [N] or colors [N, 3]. Returns what a colorbar needs.

        If the colors stand for labels [N], a pixel has that of its most frequent one.
        """
        if self.crowded:
            pixels, extent = self._raster(self._pixel(ax))
            artist = ax.imshow(pixels.image(values, labels), extent=tuple(extent), aspect="auto", **IMAGE, **coloring)
        else:
            artist = self._spots(ax, self._average @ values[self.rows], coloring)
        corners = self.whole._corners
        low, high = corners[0] - self.diameter, corners[1] + self.diameter
        ax.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]), xticks=[], yticks=[], frame_on=False)
        if self.window:
            self.window.frame(ax)
        if self.coords.shape[1] > 1:
            ax.set_aspect("equal")
        else:
            ax.set_box_aspect(self.aspect)
        return artist

    def _keys(self) -> np.ndarray:
        return self.coords @ np.array([1, 1j])[: self.coords.shape[1]]

    @cached_property
    def _corners(self) -> np.ndarray:
        return np.array([self.points.min(0), self.points.max(0)])

    @property
    def _spans(self) -> np.ndarray:
        return self.window.spans if self.window else np.ptp(self._corners, axis=0)

    @property
    def _origin(self) -> np.ndarray:
        return self._corners[0] - self.pitch / 2

    @cached_property
    def _gaps(self) -> np.ndarray:
        """From some locations to themselves and to their nearest neighbors."""
        return self._distances(2 if self.coords.shape[1] == 1 else 7, 2000)

    def _distances(self, k: int, n_origins: int, norm: float = 2) -> np.ndarray:
        """From some locations to the `k` nearest. These may be outside the window, or its edge would widen the gaps."""
        whole = self.whole
        origins = self.points if len(self.rows) else whole.points
        ranks = range(1, min(len(whole.points), k) + 1)
        tree = whole._tree if self.window else tree_of(self.points)  # it is large, and only worth keeping for windows
        return tree.query(origins[:: len(origins) // n_origins + 1], ranks, p=norm)[0]

    @cached_property
    def _tree(self) -> Any:
        return tree_of(self.points)

    @cached_property
    def _average(self) -> Any:
        """The matrix [U, n] that averages the observations at each location."""
        place = np.unique(self._keys(), return_inverse=True)[1]
        return indicator(place, len(self.points), 1 / np.bincount(place)[place])

    def _spots(self, ax: Any, values: np.ndarray, coloring: dict[str, Any]) -> Any:
        from matplotlib.collections import EllipseCollection, PolyCollection

        spots: Any
        if self.coords.shape[1] > 1:
            placing = {"units": "xy", "offsets": self.points, "offset_transform": ax.transData}
            spots = EllipseCollection([self.diameter], [self.diameter], [0], **placing, **coloring)
        else:
            corners = self.diameter * np.array([[-0.5, -1], [0.5, -1], [0.5, 1], [-0.5, 1]])
            spots = PolyCollection(list(self.points[:, None] + corners), **coloring)
        shown = {"array": values} if values.ndim == 1 else {"facecolor": values.clip(0, 1)}
        spots.set(linewidth=0, rasterized=len(self.points) > 5000, **shown)
        return ax.add_collection(spots, autolim=False)

    def _pixel(self, ax: Any) -> float:
        """The side of a pixel: as fine as the Axes can show, unless the locations are farther apart."""
        spans, inches = self._spans, ax.bbox.size / ax.figure.dpi
        shown = np.clip((spans / inches).max() / _DPI, spans.max() / _MOST_PIXELS, spans.max() / _PIXELS)
        wanted = max(shown, np.median(self._gaps[:, -1]) / 2**0.5) * max(self.size, 1)
        return self.pitch * max(1, np.rint(wanted / self.pitch))

    def _raster(self, side: float) -> tuple[Pixels, np.ndarray]:
        """The pixels of that side, and their left, right, bottom and top."""
        if side not in self._rasters:
            n_axes, counts = self.coords.shape[1], ((self._corners[1] - self._origin) / side).astype(int) + 1
            bins, image = binned(self.squares(side), tuple(counts[:n_axes][::-1]), 0, self.hole / side)
            (left, top), (right, bottom) = self._origin, self._origin + side * counts
            if n_axes == 1:
                top, bottom = -self.diameter, self.diameter
            self._rasters[side] = Pixels(self.rows, bins, np.atleast_2d(image)), np.array([left, right, bottom, top])
        return self._rasters[side]


def tissues(
    result: Result,
    size: float,
    library_id: str | Iterable[str] | None,
    groupby: str | None,
    sort_by: str | None,
    crop: Crop,
) -> list[Tissue]:
    """The chosen sections, or all that the AnnData still has. Of three coordinates, the first two are drawn."""
    if not size > 0:
        raise ValueError(f"size scales the spots and must be positive, not {size!r}.")
    coords = result.coordinates()[:, :2]
    (codes, names), is_named = result.sections, result.params["library_key"] is not None
    codes = codes if result.left_out.all() else np.where(result.left_out, -1, codes)
    chosen = present = np.setdiff1d(np.unique(codes), -1).tolist()
    if library_id is not None:
        is_one = isinstance(library_id, str | bytes) or not isinstance(library_id, Iterable)
        chosen = [result.section(name, present) for name in ([library_id] if is_one else library_id)]
        if not chosen:
            raise ValueError(f"`library_id` is empty. Leave it out, or choose from {options.listing(names[present])}.")
    members = {code: np.flatnonzero(codes == code) for code in chosen}
    sections = [
        Tissue(names[code] if is_named else None, members[code], coords[members[code]], size, group)
        for code, group in arranged(result, members, groupby, sort_by)
    ]
    return sections if crop is None else _cropped(sections, Window.of(crop, coords.shape[1]))


def _cropped(sections: Sequence[Tissue], window: Window) -> list[Tissue]:
    parts = [section.within(window) for section in sections]
    if not any(len(part.rows) for part in parts):
        coords = np.concatenate([section.coords for section in sections])
        raise ValueError(
            f"crop, with {window}, holds no observation. Move or widen it: the coordinates to be drawn have "
            f"{Window(coords.min(0), coords.max(0))}."
        )
    return parts


def group_sizes(sections: Sequence[Tissue]) -> list[int]:
    """How many sections each group has. Without groups they are all one."""
    return [len(list(members)) for _, members in itertools.groupby(section.group for section in sections)]


def panel_size(sections: Sequence[Tissue]) -> tuple[float, float]:
    """Inches for the map of one section, with its title and colorbar."""
    aspect = float(np.clip(max(section.aspect for section in sections), 0.25, 1.6))
    return _PANEL_INCHES + MARGIN, _PANEL_INCHES * aspect + MARGIN
