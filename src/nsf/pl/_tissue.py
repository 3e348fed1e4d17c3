"""The sections of a fit, and how one is drawn."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nsf._adata import frames, options
from nsf._adata.results import Result
from nsf._core.runtime.arrays import indicator
from nsf._core.space.geometry import nearest

_MOST_DISCS = 60_000  # more are averaged into pixels
_PIXELS = 500
_PANEL_INCHES = 2.6
MARGIN = 0.5  # inches for a map's title, and for its colorbar


@dataclass(frozen=True)
class Tissue:
    """One section as seen from above, with y pointing down as in an image. A line is drawn as a strip."""

    name: str | None
    rows: np.ndarray  # its observations
    coords: np.ndarray  # [n, 1 or 2]
    size: float  # of a spot, relative to the spacing

    @cached_property
    def places(self) -> tuple[np.ndarray, Any]:
        """The distinct locations, and the matrix that averages observations at each."""
        keys, place = np.unique(self.coords @ np.array([1, 1j])[: self.coords.shape[1]], return_inverse=True)
        return np.column_stack([keys.real, keys.imag]), averaging(place, len(keys))

    @cached_property
    def diameter(self) -> float:
        """Of a spot."""
        points = self.places[0]
        if len(points) < 2:
            return 1.0
        # On a grid these neighbors are hardly farther than the first. Among scattered cells they measure the gaps.
        k = min(len(points), 2 if self.coords.shape[1] == 1 else 7)
        gaps = np.median(nearest(points, points[:: len(points) // 2000 + 1], k)[0], axis=0)
        return self.size * max(1.15 * gaps[k // 2], gaps[-1], np.ptp(points, axis=0).max() / _PIXELS)

    @property
    def aspect(self) -> float:
        """Height over width."""
        width, height = np.ptp(self.places[0], axis=0) + self.diameter
        return height / width if self.coords.shape[1] > 1 else 0.25

    @cached_property
    def _pixels(self) -> tuple[tuple[int, int], Any]:
        cells = ((self.coords - self.coords.min(0)) // self.diameter).astype(int)
        height, width = int(cells[:, 1].max()) + 1, int(cells[:, 0].max()) + 1
        return (height, width), averaging(cells[:, 1] * width + cells[:, 0], height * width)

    def draw(self, ax: Any, values: np.ndarray, **coloring: Any) -> Any:
        """Draw the section's part of some values [N] or colors [N, 3]. Returns what a colorbar needs."""
        from matplotlib.collections import EllipseCollection, PolyCollection

        (points, average), diameter, values = self.places, self.diameter, values[self.rows]
        low, high = points.min(0) - diameter, points.max(0) + diameter
        if len(points) > _MOST_DISCS and self.coords.shape[1] > 1:
            shape, average = self._pixels
            image, filled = average @ values, np.diff(average.indptr) > 0
            image = np.where(filled, image, np.nan) if values.ndim == 1 else np.column_stack([image.clip(0, 1), filled])
            (left, top), (right, bottom) = points.min(0), points.min(0) + diameter * np.array(shape[::-1])
            artist = ax.imshow(image.reshape(shape + image.shape[1:]), extent=(left, right, bottom, top), **coloring)
        else:
            if self.coords.shape[1] > 1:
                placing = {"units": "xy", "offsets": points, "offset_transform": ax.transData}
                artist = EllipseCollection([diameter], [diameter], [0], **placing, **coloring)
            else:
                corners = diameter * np.array([[-0.5, -1], [0.5, -1], [0.5, 1], [-0.5, 1]])
                artist = PolyCollection(list(points[:, None] + corners), **coloring)
            shown = {"array": average @ values} if values.ndim == 1 else {"facecolor": (average @ values).clip(0, 1)}
            artist.set(linewidth=0, rasterized=len(points) > 5000, **shown)
            ax.add_collection(artist, autolim=False)
        ax.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]), xticks=[], yticks=[], frame_on=False)
        if self.coords.shape[1] > 1:
            ax.set_aspect("equal")
        else:
            ax.set_box_aspect(self.aspect)
        return artist


def averaging(codes: np.ndarray, n_groups: int) -> Any:
    """The matrix [groups, n] that averages the rows of each group."""
    return indicator(codes, n_groups, 1 / np.bincount(codes)[codes])


def tissues(result: Result, size: float, library_id: str | Iterable[str] | None) -> list[Tissue]:
    """The chosen sections, or all that the AnnData still has. Of three coordinates, the first two are drawn."""
    if not size > 0:
        raise ValueError(f"size scales the spots and must be positive, not {size!r}.")
    coords = result.coordinates()[:, :2]
    codes, named = result.model.sections[result.rows], result.params.get("library_key") is not None
    members = {code: np.flatnonzero(codes == code) for code in np.unique(codes)}
    found = [Tissue(result.model.section_names[c] if named else None, r, coords[r], size) for c, r in members.items()]
    if library_id is None:
        return found
    if not named:
        raise ValueError("This fit has no sections: it was made without `library_key`. Leave `library_id` out.")
    by_name = {section.name: section for section in found}
    wanted = (
        [library_id]
        if isinstance(library_id, str | bytes) or not isinstance(library_id, Iterable)
        else list(library_id)
    )
    if not wanted:
        raise ValueError(f"`library_id` is empty. Leave it out, or choose from {options.listing(by_name)}.")
    where = "the fit's sections in this AnnData"
    return [options.lookup(by_name, name, where, "library_id") for name in frames.text(wanted).unique()]


def panel_size(sections: Sequence[Tissue]) -> tuple[float, float]:
    """Inches for the map of one section, with its title and colorbar."""
    aspect = float(np.clip(max(section.aspect for section in sections), 0.25, 1.6))
    return _PANEL_INCHES + MARGIN, _PANEL_INCHES * aspect + MARGIN
