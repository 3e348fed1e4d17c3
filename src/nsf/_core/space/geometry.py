"""Coordinates without their unit and origin."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from nsf._core.runtime import chunks, threads
from nsf._core.runtime.arrays import by_code, indicator, inverted, slices
from nsf._core.runtime.tasks import Spread
from nsf._core.space import moran
from nsf._core.space.nearest import along_curve, nearest

_STEPS_PER_UNIT = 256  # finer than any kernel can tell, and exact in binary


@dataclass(frozen=True)
class Frame:
    """Maps the user's coordinates to points whose unit is the typical spacing."""

    origins: np.ndarray  # [S, D]
    unit: float

    def place(self, coords: np.ndarray, sections: np.ndarray | int) -> np.ndarray:
        """Points on a fine grid, so that rounding after a shift cannot break ties between distances another way."""
        steps = (coords - self.origins[sections]) / self.unit * _STEPS_PER_UNIT
        return np.floor(steps + 0.5137) / _STEPS_PER_UNIT  # regular layouts often fall on exact halves

    def length(self, length: float | None) -> float | None:
        """A length in this unit, within what float32 can work with."""
        return None if length is None else min(max(length / self.unit, 1e-6), 1e12)


@dataclass(frozen=True)
class Locations:
    """The distinct points, sorted by section and then by position."""

    frame: Frame
    points: np.ndarray  # [U, D]
    edges: np.ndarray  # the first point of each section, then U
    of_observation: np.ndarray  # [N]
    spread: Spread = map  # how the sections are worked on

    @property
    def sections(self) -> list[slice]:
        """The points of each section."""
        return slices(self.edges)

    @cached_property
    def sizes(self) -> np.ndarray:
        """How many observations each point has, [U]."""
        return np.bincount(self.of_observation).astype(np.int32)

    @cached_property
    def width(self) -> float:
        """Of the widest section."""
        return float(max(np.ptp(self.points[part], axis=0).max() for part in self.sections if part.stop > part.start))

    @cached_property
    def curve(self) -> np.ndarray:
        """The points of one section after the other, each in the order of `along_curve`."""
        parts = [part for part in self.sections if part.stop > part.start]
        orders = self.spread(along_curve, [self.points[part] for part in parts])
        return np.concatenate([part.start + order for part, order in zip(parts, orders, strict=True)])

    def walk(self, steps: np.ndarray, *keys: np.ndarray) -> np.ndarray:
        """The observations at some steps of a walk along the curve. At one point they go by `keys`, then by row."""
        if len(self.points) == len(self.of_observation):
            return inverted(self.of_observation)[self.curve[steps]]
        sizes = self.sizes[self.curve]
        ends = np.cumsum(sizes)
        stops = np.searchsorted(ends, steps, "right")
        points, among_equals = self.curve[stops], steps - (ends[stops] - sizes[stops])
        rows = np.flatnonzero(np.isin(self.of_observation, points, kind="table"))
        rows = rows[np.lexsort([key[rows] for key in (*keys, self.of_observation)])]
        return rows[np.searchsorted(self.of_observation[rows], points) + among_equals]

    def at(self, rows: np.ndarray) -> "Locations":
        """Those of some observations."""
        members, of_observation = np.unique(self.of_observation[rows], return_inverse=True)
        return Locations(self.frame, self.points[members], np.searchsorted(members, self.edges), of_observation)

    def apart(self) -> "Locations":
        """A point for each observation. Those that share one are moved off it, by less than a step of the frame."""
        if len(self.points) == len(self.of_observation):
            return self
        members = indicator(self.of_observation, len(self.points))
        order, firsts = members.indices.astype(np.intp, copy=False), members.indptr.astype(np.intp, copy=False)
        sizes, origin = np.diff(firsts), self.of_observation[order]
        points = self.points[origin]
        points[:, 0] += (np.arange(len(order)) - firsts[origin]) / sizes[origin] / _STEPS_PER_UNIT
        return Locations(self.frame, points, firsts[self.edges], inverted(order), self.spread)

    def average(self, values: np.ndarray) -> np.ndarray:
        """Values by observation, [N] or [N, L], averaged at each location."""
        if values.ndim > 1:
            return indicator(self.of_observation, len(self.points), 1 / self.sizes[self.of_observation]) @ values
        sums: np.ndarray = np.bincount(self.of_observation, values)
        sums /= self.sizes
        return sums

    @cached_property
    def graph(self) -> sp.csr_array:
        """Each point's nearest neighbors in its section, with weights that sum to one."""
        return moran.graph(self.points, self.sections)


def locate(coords: np.ndarray, sections: np.ndarray, n_sections: int, spread: Spread = map) -> Locations:
    """Find the frame and the distinct points."""
    rows = by_code(sections, n_sections)
    parts = [coords.take(own, 0) for own in rows]
    origins, extents, gaps = zip(*spread(_surveyed, parts), strict=True)
    frame = Frame(np.array(origins), float(max(_median(gaps), 1e-15 * max(extents), 1e-100)))  # finer gaps are rounding
    points, codes = zip(*spread(_placed, parts, [Frame(origin[None], frame.unit) for origin in origins]), strict=True)
    edges, of_observation = np.cumsum([0, *map(len, points)]), np.empty(len(coords), np.intp)
    for own, first, code in zip(rows, edges, codes, strict=False):
        of_observation[own] = first + code
    return Locations(frame, np.concatenate(points), edges, of_observation, spread)


def spacing(*parts: np.ndarray) -> float:
    """The median distance from a point to the next, over sets of distinct points. 1 where there is no such distance."""
    return _median(list(map(_gaps, parts)))


def _gaps(points: np.ndarray) -> np.ndarray:
    return nearest(points, points[:: len(points) // 5000 + 1], 2)[0][:, 1] if len(points) > 1 else np.zeros(0)


def _median(gaps: Sequence[np.ndarray]) -> float:
    return float(np.median(np.concatenate(gaps))) if any(map(len, gaps)) else 1.0


def _surveyed(coords: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """A section's origin, its extent, and some distances from a point to the next."""
    points = _distinct(coords)[0] if len(coords) else np.zeros((1, coords.shape[1]))
    return np.median(points, axis=0), max(map(np.ptp, points.T)), _gaps(points)


def _placed(coords: np.ndarray, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    return _distinct(chunks.filled(np.empty(coords.shape), lambda rows: frame.place(coords[rows], 0)))


def _distinct(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points in order, and the one that each row has. Bands of height are sorted each on their own."""
    heights, is_new = coords[:, -1], np.ones(len(coords), bool)
    limits = np.sort(heights[:: chunks.ROWS // 64 + 1])[64::64]
    bands = by_code(chunks.filled(np.empty(len(coords), np.intp), lambda rows: np.searchsorted(limits, heights[rows])))

    def sort(rows: np.ndarray) -> np.ndarray:
        rows = rows[np.lexsort(coords.take(rows, 0).T)]
        is_new[rows[1:]] = ~np.logical_and.reduce([axis[1:] == axis[:-1] for axis in coords.take(rows, 0).T])
        return rows

    order, inverse = np.concatenate(threads.run(sort, bands)), np.empty(len(coords), np.intp)
    is_first = is_new[order]
    inverse[order] = np.cumsum(is_first) - 1
    return coords.take(order[is_first], 0), inverse
