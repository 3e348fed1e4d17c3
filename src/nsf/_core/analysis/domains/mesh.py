"""The neighbor graph of the locations, and pieces of it that can be worked on alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from nsf._core.runtime import chunks, threads
from nsf._core.space.geometry import Locations
from nsf._core.space.moran import NEIGHBORS
from nsf._core.space.search import tree_of

_TILE = 2**15  # locations, without the margin


class Tile(NamedTuple):
    """A compact patch of locations with a margin. Only the outermost of those lack neighbors."""

    rows: np.ndarray  # ascending, [n]
    inner: np.ndarray  # where the patch stands among them
    graph: sp.csr_array  # [n, n]


@dataclass(frozen=True)
class Mesh:
    """All that domains need of the locations, in under 70 bytes for each."""

    graph: sp.csr_array  # as that of the locations, but in float32, [U, U]
    curve: np.ndarray  # [U]
    of_observation: np.ndarray  # [N]

    @classmethod
    def of(cls, locations: Locations) -> Self:
        """Of up to 350 million locations, whose links 32 bits can count."""
        return cls(_graph(locations), locations.curve.astype(np.int32), locations.of_observation)

    def average(self, column: np.ndarray) -> np.ndarray:
        """Values by observation [N], averaged at each location."""
        return np.bincount(self.of_observation, column) / self._sizes

    def morans_i(self, column: np.ndarray) -> float:
        """Of those averages. Zero if they are constant."""
        centered = self.average(column)
        centered -= centered.mean()
        unit = (centered / (np.linalg.norm(centered) or 1)).astype(np.float32)
        return float((unit * (self.graph @ unit)).sum(dtype=np.float64))

    def by_tiles(self, function: Callable[[Tile], None], n_steps: int) -> None:
        """Call `function` on tiles whose patches come out as in the whole graph, after so many steps to neighbors."""
        patches = np.array_split(self.curve, -(-len(self.curve) // _TILE))
        threads.run(lambda patch: function(self._tile(patch, n_steps)), patches)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.bincount(self.of_observation).astype(np.int32)

    def _tile(self, patch: np.ndarray, n_steps: int) -> Tile:
        reached, rings = np.zeros(len(self.curve), bool), [patch]
        for _ in range(n_steps):
            reached[rings[-1]] = True
            neighbors = self.graph[rings[-1]].indices
            rings.append(np.unique(neighbors[~reached[neighbors]]))
        rows = np.sort(np.concatenate(rings))
        reached[rings[-1]] = True
        links = self.graph[rows]
        links.data[~reached[links.indices]] = 0
        links.eliminate_zeros()
        graph = sp.csr_array((links.data, np.searchsorted(rows, links.indices), links.indptr), shape=(len(rows),) * 2)
        return Tile(rows, np.searchsorted(rows, patch), graph)


def _graph(locations: Locations) -> sp.csr_array:
    sizes = np.diff(locations.edges)
    degrees = np.repeat(np.clip(sizes - 1, 0, NEIGHBORS), sizes)
    starts = np.append(0, np.cumsum(degrees)).astype(np.int32)
    neighbors = np.empty(starts[-1], np.int32)
    for part, size in zip(locations.sections, sizes, strict=True):
        if size > 1:
            own = neighbors[starts[part.start] : starts[part.stop]].reshape(size, -1)
            _find_neighbors(locations.points[part], own)
            own += part.start
    weights = np.repeat(1 / np.maximum(degrees, 1).astype(np.float32), degrees)
    return sp.csr_array((weights, neighbors, starts), shape=(len(degrees),) * 2)


def _find_neighbors(points: np.ndarray, out: np.ndarray) -> None:
    tree = tree_of(points)
    chunks.filled(out, lambda run: tree.query(points[run], out.shape[1] + 1)[1][:, 1:])
