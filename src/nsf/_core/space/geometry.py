"""Coordinates without their unit and origin."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from nsf._core.runtime import chunks, memory, threads
from nsf._core.runtime.arrays import indicator, inverted, slices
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
        return along_curve(self.points, [part for part in self.sections if part.stop > part.start])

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
        return Locations(self.frame, points, firsts[self.edges], inverted(order))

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

    def morans_i(
        self,
        column: Callable[[int], np.ndarray],
        n_columns: int,
        adjusted: Callable[[np.ndarray], np.ndarray] = np.asarray,
        *,
        frugal: bool = False,
    ) -> np.ndarray:
        """Of the `adjusted` averages of each column by observation. No new graph is kept.

        Each thread makes one column at a time. If `frugal`, they all work on the same.
        """
        graph = self.graph if "graph" in vars(self) else moran.links(self.points, self.sections)

        def of(index: int) -> float:
            return moran.morans_i(graph, adjusted(self.average(column(index))))

        if not frugal:
            return np.array(threads.run(of, range(n_columns)))
        memory.give_back()  # the search tree's
        return np.array([of(index) for index in range(n_columns)])


def locate(coords: np.ndarray, sections: np.ndarray, n_sections: int) -> Locations:
    """Find the frame and the distinct points."""
    frame = _frame(*_distinct(coords, sections, n_sections)[:2])
    points = chunks.filled(np.empty(coords.shape), lambda rows: frame.place(coords[rows], sections[rows]))
    return Locations(frame, *_distinct(points, sections, n_sections))


def spacing(*parts: np.ndarray) -> float:
    """The median distance from a point to the next, over sets of distinct points. 1 where there is no such distance."""

    def gaps(part: np.ndarray) -> np.ndarray:
        return nearest(part, part[:: len(part) // 5000 + 1], 2)[0][:, 1]

    found = threads.run(gaps, [part for part in parts if len(part) > 1])
    return float(np.median(np.concatenate(found))) if found else 1.0


def _frame(distinct: np.ndarray, edges: np.ndarray) -> Frame:
    parts = [distinct[part] for part in slices(edges)]
    origins = [np.median(part, axis=0) if len(part) else np.zeros(distinct.shape[1]) for part in parts]
    extent = max(np.ptp(axis) for part in parts if len(part) for axis in part.T)
    return Frame(np.array(origins), float(max(spacing(*parts), 1e-15 * extent, 1e-100)))  # finer gaps are rounding


def _distinct(coords: np.ndarray, sections: np.ndarray, n_sections: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct points in order, the first of each section, and the one that each row has."""
    order, bands = _bands(coords[:, -1], sections, n_sections)
    is_new = np.ones(len(order), bool)

    def sort(band: slice) -> None:
        rows = order[band]
        rows[:] = rows[np.lexsort((*coords.take(rows, 0).T, sections[rows]))]
        as_before = [key[1:] == key[:-1] for key in (*coords.take(rows, 0).T, sections[rows])]
        is_new[band][1:] = ~np.logical_and.reduce(as_before)

    threads.run(sort, bands)
    firsts, inverse = order[is_new], np.empty(len(order), np.intp)
    inverse[order] = np.cumsum(is_new) - 1
    return coords.take(firsts, 0), np.searchsorted(sections[firsts], np.arange(n_sections + 1)), inverse


def _bands(heights: np.ndarray, sections: np.ndarray, n_sections: int) -> tuple[np.ndarray, list[slice]]:
    """The rows roughly by section and height, in runs that can each be sorted on their own."""
    n, stride = len(heights), chunks.ROWS // 64 + 1
    limits = np.sort(heights[::stride])[64::64]
    n_levels = len(limits) + 1
    cells = chunks.filled(
        np.empty(n, np.intp), lambda rows: sections[rows] * np.intp(n_levels) + np.searchsorted(limits, heights[rows])
    )
    members = indicator(cells, n_sections * n_levels)
    starts = members.indptr[np.searchsorted(members.indptr, np.arange(0, n, chunks.ROWS))]
    return members.indices, slices(np.unique(np.append(starts, n)))
