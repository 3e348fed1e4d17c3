"""Many sections side by side in one Axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nsf.pl._figure import TEXT, places
from nsf.pl._pixels import Pixels, binned
from nsf.pl._tissue import Tissue, group_sizes

MOSAIC_DPI = 150  # less than a single section has, since the figure is large
_FEW_SPOTS = 20  # their spacing says little about their size
_OUT_OF_SCALE = 3  # times the usual section or spot
_GAP = 0.06  # between tiles, as a share of their longer side
_NAME_POINTS = 5, 9  # the smallest and largest font
_HEADING_POINTS = 11  # at most
_LETTER, _LINE = 0.68, 1.5  # width and height, in font sizes


def mosaic_inches(n_sections: int) -> float:
    """The side of a mosaic that has all the room it wants."""
    return min(2.2 * n_sections**0.5, 14)


class Mosaic:
    """Sections in equal tiles, row by row and in groups, within some inches. Coordinates are pixels of its image."""

    def __init__(self, sections: Sequence[Tissue], inches: tuple[float, float]) -> None:
        diameters, self._zooms, extents = _measures(sections)
        tile = extents.max(0)
        gap = _GAP * tile.max()
        names = [str(section.name) for section in sections]
        self._headings = headings = _Headings.of(sections, inches)
        n_columns, scale, self._points, self.names = _arrangement(names, headings, tile + gap, inches)
        pixel = 1 / (scale * MOSAIC_DPI)
        inner = (tile // pixel).astype(int) + 1
        header = int(_LINE * self.font_pixels)
        step = inner + max(int(gap / pixel) - 1, 1) + [0, header]
        rows, columns = np.divmod(places(headings.sizes, n_columns), n_columns)
        self.corners, self.tile = np.column_stack([columns, rows]) * step + [1, header + 1], inner
        self.corners[:, 1] += headings.above(rows) * int(headings.inches * MOSAIC_DPI)
        self._rules = headings.rules(self.corners - [1, header + 2], inner[0] + 1)
        width, height = self.corners.max(0) + inner + 1
        bin_of_pixel = np.full((height, width), -1, np.int32)
        bins, n_bins = [], 0
        for section, corner, diameter, zoom, extent in zip(
            sections, self.corners, diameters, self._zooms, extents, strict=True
        ):
            own, patch = _patch(section, zoom / pixel, diameter / pixel, extent // pixel + 1)
            left, top = corner + (inner - patch.shape[::-1]) // 2
            window = bin_of_pixel[top : top + patch.shape[0], left : left + patch.shape[1]]
            window[:] = np.where(patch < 0, -1, patch + n_bins)
            bins.append(own + n_bins)
            n_bins += own.max(initial=-1) + 1
        self.pixels = Pixels(np.concatenate([each.rows for each in sections]), np.concatenate(bins), bin_of_pixel)

    @property
    def inches(self) -> tuple[float, float]:
        """The room that it takes."""
        height, width = self.pixels.bin_of_pixel.shape
        return width / MOSAIC_DPI, height / MOSAIC_DPI

    @property
    def font_pixels(self) -> float:
        """The size of the `names`."""
        return self._points / 72 * MOSAIC_DPI

    @property
    def zoom_marks(self) -> list[tuple[int, int, str]]:
        """The corner and the text of each section that is drawn at another scale."""
        zooms = zip(self.corners.tolist(), self._zooms, strict=True)
        return [(left, top, f"×{float(f'{zoom:.2g}'):g}") for (left, top), zoom in zooms if zoom != 1]

    def draw(self, ax: Any, values: np.ndarray, labels: np.ndarray | None = None, **coloring: Any) -> Any:
        """As a section draws itself."""
        from matplotlib.collections import LineCollection, PolyCollection

        artist = ax.imshow(self.pixels.image(values, labels), origin="upper", aspect="equal", **coloring)
        if len(self.corners) > 1:
            frames = self.corners[:, None] - 1 + (self.tile + 1) * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
            lines = PolyCollection(list(frames), facecolor="none", edgecolor="0.8", linewidth=0.4, clip_on=False)
            ax.add_collection(lines, autolim=False)
        if self._headings.texts:
            ax.add_collection(
                LineCollection(list(self._rules), color="0.2", linewidth=0.8, clip_on=False), autolim=False
            )
        ax.set(xticks=[], yticks=[], frame_on=False)
        return artist

    def name_sections(self, ax: Any) -> None:
        """Write the headings and the names above the tiles, if there is room, and in their corners any zoom."""
        self._headings.write(ax, self._rules)
        style = TEXT | {"fontsize": self._points, "ha": "center", "va": "bottom", "in_layout": False}
        for (left, top), name in zip(self.corners, self.names, strict=False):
            ax.text(left + self.tile[0] / 2, top - 1, name, **style)
        style |= {"fontsize": 7, "ha": "left", "va": "top", "bbox": {"color": "white", "pad": 0.5}}
        for left, top, text in self.zoom_marks:
            ax.text(left, top, text, **style)


@dataclass(frozen=True)
class _Headings:
    """Of the groups. Each stands on a rule, which spans the first row of its group."""

    texts: list[str]  # none if there are no groups
    sizes: list[int]
    points: float

    @classmethod
    def of(cls, sections: Sequence[Tissue], inches: tuple[float, float]) -> Self:
        sizes = group_sizes(sections)
        groups = (sections[end - 1].group for end in np.cumsum(sizes))
        texts = [group for group in groups if group is not None and len(sections) > 1]
        return cls(texts, sizes, min(12 * min(inches) / len(sizes) ** 0.5, _HEADING_POINTS) if texts else 0)

    @property
    def inches(self) -> float:
        """The height of one."""
        return _LINE * self.points / 72

    def above(self, rows: np.ndarray) -> np.ndarray:
        """How many lines of headings are above each tile, given their rows."""
        firsts = np.cumsum([0, *self.sizes[:-1]])
        return np.searchsorted(np.unique(rows[firsts]), rows, side="right")

    def rules(self, corners: np.ndarray, width: int) -> np.ndarray:
        """The two ends of each, [groups, 2, 2], from where the tiles of that width begin."""
        groups = np.split(corners, np.cumsum(self.sizes[:-1], dtype=int))
        ends = np.array([[own[0], [own[:, 0].max() + width, own[0, 1]]] for own in groups])
        return ends + _GAP * width * np.array([[1, 0], [-1, 0]])  # or those of neighbors would look like one

    def write(self, ax: Any, rules: np.ndarray) -> None:
        """Smaller, shortened or not at all, where the rules are too short for them."""
        if self.points < (least := _NAME_POINTS[0]):
            return
        room = 72 * np.ptp(rules[:, :, 0], axis=1) / MOSAIC_DPI / _LETTER  # letters times their size
        fitting = (room / np.maximum([len(text) for text in self.texts], 1)).min()
        texts = self.texts if fitting >= least else _within(self.texts, int(room.min() / least), shorten=True)
        style = TEXT | {"fontsize": np.clip(fitting, least, self.points), "in_layout": False}
        for rule, text in zip(rules, texts, strict=False):
            ax.text(*rule.mean(0) - [0, 1], text, ha="center", va="bottom", weight="bold", **style)


def _measures(sections: Sequence[Tissue]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each section's spot diameter, its zoom, and its width and height [n, 2], all as drawn.

    The zoom is 1, but for a section that would dwarf the others, or vanish among them as one in other units does.
    """
    diameters = np.array([section.diameter for section in sections])
    if window := sections[0].window:  # all have the same
        extent = np.append(window.spans, window.spans / 8)[:2]
        return diameters, np.ones(len(sections)), np.tile(extent, (len(sections), 1))
    spans = np.array([np.ptp(section.coords, axis=0) for section in sections])
    n_spots = np.array([len(section.points) for section in sections])
    telling = n_spots >= min(_FEW_SPOTS, n_spots.max())
    usual = np.quantile(diameters[telling], 0.5, method="higher")
    diameters[~telling] = usual
    sides = spans.max(1) + diameters
    longest = sides[sides <= _OUT_OF_SCALE * np.quantile(sides[telling], 0.5, method="higher")].max()
    vanishing = (_OUT_OF_SCALE * diameters < usual) & (_OUT_OF_SCALE * sides < longest)
    zooms = np.minimum(longest / sides, np.where(vanishing, usual / diameters, 1))
    extents = (spans + diameters[:, None]) * zooms[:, None]
    if extents.shape[1] == 1:
        extents = np.column_stack([extents, np.full(len(extents), longest / 8)])
    return diameters * zooms, zooms, extents


def _arrangement(
    names: list[str], headings: _Headings, tile: np.ndarray, inches: tuple[float, float]
) -> tuple[int, float, float, list[str]]:
    """Tiles in a row, inches for a unit of length, and the font size and text of the names, which may be none."""
    n_columns = np.arange(1, len(names) + 1)
    rows = (places(headings.sizes, n) // n for n in range(1, len(names) + 1))
    n_rows, n_headed = np.transpose([(each[-1] + 1, headings.above(each)[-1]) for each in rows])

    def largest(points: float) -> tuple[int, float]:
        widths, heights = inches[0] / n_columns, (inches[1] - n_headed * headings.inches) / n_rows - _LINE * points / 72
        scales = np.minimum(widths / tile[0], heights / tile[1])
        return int(n_columns[scales.argmax()]), float(scales.max())

    bare = largest(0)
    for shorten in (False, True) if len(names) > 1 else ():
        for points in range(_NAME_POINTS[1], _NAME_POINTS[0] - 1, -1):
            across, scale = largest(points)
            letters = int(72 * scale * tile[0] / (_LETTER * points))
            if scale > 0.8 * bare[1] and (shown := _within(names, letters, shorten)):
                return across, scale, points, shown
    return *bare, 0, []


def _within(names: list[str], letters: int, shorten: bool) -> list[str]:
    """The names in so many letters, or none if they could not be told apart."""
    if max(map(len, names)) <= letters:
        return names
    if shorten and letters >= 6:
        for head in ((letters - 1) // 2, 0, letters - 1):
            tail = letters - 1 - head
            short = [name if len(name) <= letters else f"{name[:head]}…{name[len(name) - tail :]}" for name in names]
            if len(set(short)) == len(short):
                return short
    return []


def _patch(section: Tissue, scale: float, diameter: float, extent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bin of each observation, and an image of bins. `scale` gives pixels, which the other lengths are in."""
    shape, coords, hole = tuple(extent[::-1].astype(int)), section.coords * scale, 0.0
    if not len(coords):
        return np.empty(0, np.int32), np.full(shape, -1)
    margin = coords.min(0) - section.window.low * scale if section.window else diameter / 2
    if section.crowded:
        side = section.pitch * np.ceil(1 / (section.pitch * scale))
        # These squares are a little wider than pixels, and so skip some, which are closed like holes.
        coords, hole = section.squares(side) * (side * scale), max(section.hole * scale, 1.5)
    cells = (coords - coords.min(0) + margin).astype(np.int32)
    bins, image = binned(cells, shape[-coords.shape[1] :], diameter / 2 + 0.5, hole)
    return bins, np.broadcast_to(image, shape)
