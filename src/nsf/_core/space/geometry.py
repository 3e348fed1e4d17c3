"""Coordinates without their unit and origin."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from nsf._core.runtime import threads
from nsf._core.runtime.arrays import indicator, slices

_STEPS_PER_UNIT = 256
_MORAN_NEIGHBORS = 6  # squidpy's default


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
    def curve(self) -> np.ndarray:
        """The points of one section after the other, each in the order of `along_curve`."""
        parts = [part for part in self.sections if part.stop > part.start]
        return np.concatenate([part.start + along_curve(self.points[part]) for part in parts])

    def at(self, rows: np.ndarray) -> "Locations":
        """Those of some observations."""
        members, of_observation = np.unique(self.of_observation[rows], return_inverse=True)
        return Locations(self.frame, self.points[members], np.searchsorted(members, self.edges), of_observation)

    def apart(self) -> "Locations":
        """A point for each observation. Those that share one are moved off it, by less than a step of the frame."""
        if len(self.points) == len(self.of_observation):
            return self
        order, sizes = np.argsort(self.of_observation, kind="stable"), np.bincount(self.of_observation)
        firsts, origin = np.append(0, np.cumsum(sizes)), self.of_observation[order]
        points = self.points[origin]
        points[:, 0] += (np.arange(len(order)) - firsts[origin]) / sizes[origin] / _STEPS_PER_UNIT
        return Locations(self.frame, points, firsts[self.edges], np.argsort(order))

    def average(self, values: np.ndarray) -> np.ndarray:
        """Values by observation [N, L], averaged at each location."""
        members = indicator(self.of_observation, len(self.points))
        return members @ values / members.sum(1)[:, None]

    @cached_property
    def graph(self) -> sp.csr_array:
        """Each point's nearest neighbors in its section, with weights that sum to one."""
        return sp.block_diag([_neighbor_weights(self.points[part]) for part in self.sections], format="csr")

    def morans_i(self, values: np.ndarray) -> np.ndarray:
        """Moran's I of each column: zᵀ G z / zᵀ z for the centered location averages z. Zero where z is constant."""
        centered = self.average(values)
        centered -= centered.mean(0)
        spread = np.einsum("ul,ul->l", centered, centered)
        return np.einsum("ul,ul->l", centered, self.graph @ centered) / np.where(spread > 0, spread, 1)


def locate(coords: np.ndarray, sections: np.ndarray, n_sections: int) -> Locations:
    """Find the frame and the distinct points."""
    distinct, edges, _ = _distinct(coords, sections, n_sections)
    parts = [distinct[part] for part in slices(edges)]
    origins = [np.median(part, axis=0) if len(part) else np.zeros(coords.shape[1]) for part in parts]
    extent = max(np.ptp(part, axis=0).max() for part in parts if len(part))
    frame = Frame(np.array(origins), float(max(spacing(*parts), 1e-15 * extent, 1e-100)))  # finer gaps are rounding
    return Locations(frame, *_distinct(frame.place(coords, sections), sections, n_sections))


def spacing(*parts: np.ndarray) -> float:
    """The median distance from a point to the next, over sets of distinct points. 1 where there is no such distance."""
    gaps = [nearest(part, part[:: len(part) // 5000 + 1], 2)[0][:, 1] for part in parts if len(part) > 1]
    return float(np.median(np.concatenate(gaps))) if gaps else 1.0


def along_curve(points: np.ndarray) -> np.ndarray:
    """An order in which points that are close in it are close in space."""
    return KDTree(points, leafsize=4).indices


def nearest(points: np.ndarray, queries: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances to, and indices of, the `k` nearest points; both [queries, k]."""
    tree = KDTree(points, balanced_tree=False)
    return tree.query(queries, range(1, k + 1), workers=threads.available() if len(queries) > 1000 else 1)


def _distinct(coords: np.ndarray, sections: np.ndarray, n_sections: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    order = np.lexsort((*coords.T, sections))
    coords, sections = coords[order], sections[order]
    is_new = np.append(True, (coords[1:] != coords[:-1]).any(1) | (sections[1:] != sections[:-1]))
    inverse = np.empty(len(order), np.intp)
    inverse[order] = np.cumsum(is_new) - 1
    return coords[is_new], np.searchsorted(sections[is_new], np.arange(n_sections + 1)), inverse


def _neighbor_weights(points: np.ndarray) -> sp.csr_array:
    n, k = len(points), min(_MORAN_NEIGHBORS, len(points) - 1)
    if k < 1:
        return sp.csr_array((n, n))
    neighbors = nearest(points, points, k + 1)[1][:, 1:]
    return sp.csr_array((np.full(n * k, 1 / k), neighbors.ravel(), np.arange(n + 1) * k), shape=(n, n))
