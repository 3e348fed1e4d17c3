"""A window of its own for each map, around the place where it peaks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from nsf.pl._tissue import Tissue
from nsf.pl._window import Window, decimals

_SHOWN = 2000  # locations in a window, unless its width is given: each can still be seen
_PATCH = 50  # locations that a peak is smoothed over
_LEAST_PATCHES = 20  # in a small section
_STEPS = 3  # from the best patch towards the middle of its focus


def wanted(zoom: Any) -> bool:
    """Whether this `zoom` asks for one."""
    if isinstance(zoom, bool | np.bool_):
        return bool(zoom)
    if not isinstance(zoom, Real) or not 0 < float(zoom) < np.inf:
        raise ValueError(
            f"zoom must be True, False or a positive width in the unit of the coordinates, not {zoom!r}. "
            "To choose the place yourself, use `crop`."
        )
    return True


class Zoom:
    """The sections, each ready to be searched for any map's peak."""

    def __init__(self, sections: Sequence[Tissue], zoom: bool | float) -> None:
        width = None if isinstance(zoom, bool | np.bool_) else float(zoom)
        self._searches = [_Search(section, width) for section in sections]

    def views(self, values: Callable[[], np.ndarray], *, only_best: bool = False) -> list[Tissue]:
        """Each section around its own peak of the values [N], or only that with the highest."""
        made = values()
        peaks = [(search, *search.peak(made[search.section.rows])) for search in self._searches]
        if only_best:
            peaks = [max(peaks, key=lambda peak: peak[1])]
        return [search.around(place) for search, _, place in peaks]


@dataclass(frozen=True)
class _Search:
    section: Tissue
    width: float | None

    def peak(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The height and place of the peak of its values [n]. The sign of a real-valued factor means nothing."""
        if (crop := self.section.window) and not len(values):
            return -np.inf, crop.low
        # Roots, as in the colors, let many bright cells count for more than a few very bright ones.
        sides = [np.sqrt((sign * values).clip(0), dtype=float) for sign in ((1, -1) if values.min() < 0 else (1,))]
        found = [(*self._best(levels, patches), levels) for levels in sides for patches in self._patches]
        height, members, levels = max(found, key=lambda each: each[0])
        return height, self._middle(members, levels)

    def around(self, place: np.ndarray) -> Tissue:
        """The section in a window with round bounds, which does not leave the user's crop."""
        section, crop = self.section, self.section.window
        if crop is not None and self._width is None:
            return section
        if self._width is None:
            low, high = section.coords.min(0) - section.diameter, section.coords.max(0) + section.diameter
            step = 10.0 ** -decimals((high - low).max())
            return section.within(Window(np.floor(low / step) * step, np.ceil(high / step) * step))
        low = np.round(place - self._width / 2, decimals(self._width / 2))
        window = Window(low, low + self._width)
        return section.within(window if crop is None else window.moved_into(crop))

    @cached_property
    def _width(self) -> float | None:
        """Of the window; `None` for all of the section."""
        if self.width is not None or len(self.section.points) <= _SHOWN:
            return self.width
        width = self.section.side_holding(_SHOWN)
        return round(width, decimals(width))

    @cached_property
    def _n_smoothed(self) -> int:
        return int(np.clip(len(self.section.points) // _LEAST_PATCHES, 4, _PATCH))

    @cached_property
    def _side(self) -> float:
        return self.section.side_holding(self._n_smoothed) or 1.0

    @cached_property
    def _patches(self) -> list[np.ndarray]:
        """Each observation's square in grids that are half a square apart, so that one of them has a focus whole."""
        coords = self.section.coords
        places, weights = (coords - coords.min(0)) / self._side, np.array([1, 2**31])[: coords.shape[1]]
        return [
            np.unique((places + shift).astype(np.int64) @ weights, return_inverse=True)[1].astype(np.int32)
            for shift in product((0, 0.5), repeat=coords.shape[1])
        ]

    def _best(self, levels: np.ndarray, patches: np.ndarray) -> tuple[float, np.ndarray]:
        """The highest mean of a patch, and its members. A patch's brightest is left out, as it may be a stray."""
        sizes = np.bincount(patches)
        brightest = np.zeros(len(sizes))
        np.maximum.at(brightest, patches, levels)
        # A few cells off the tissue's edge are no focus.
        means = (np.bincount(patches, levels) - brightest) / np.maximum(sizes - 1, self._n_smoothed / 2)
        return means.max(), np.flatnonzero(patches == means.argmax())

    def _middle(self, members: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The bright observation nearest the middle of the focus that a patch is part of."""
        coords = self.section.coords
        place, most = coords[members].mean(0), np.sort(levels[members])[-2:][0]
        near = Window(place - 3 * self._side, place + 3 * self._side).holds(coords)
        coords, levels = coords[near], np.minimum(levels[near], most)
        excess = (levels - levels.min()) ** 4 + 1e-100  # so that the many dim cells around it do not pull
        for _ in range(_STEPS):
            place = np.average(coords, 0, excess * np.exp(-(((coords - place) / self._side) ** 2).sum(1) / 2))
        coords = coords[excess >= excess.max() / 16]  # the middle of a ring is dark
        return coords[((coords - place) ** 2).sum(1).argmin()]
