"""What the spatial factors of one shard share."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsf._core.methods.neighbors.graph import Graph, build
from nsf._core.methods.neighbors.kernel_search import Patches
from nsf._core.model.definition import Model
from nsf._core.runtime.arrays import slices
from nsf._core.space.geometry import Locations
from nsf._core.space.trend import bounding_box, design

_PATCHES, _GRADED_PATCHES = 12, 6  # a graded fit has a kernel for every factor, not for half of them


@dataclass(frozen=True)
class Space:
    """Positions are those of the graph, and so by section."""

    kernel: str
    graph: Graph
    patches: Patches
    rows: np.ndarray  # each observation's position
    edges: np.ndarray  # the first position of each section, then U
    boxes: np.ndarray  # of the whole sections, [S, 2, D]
    halo: np.ndarray  # the positions that another shard owns

    @classmethod
    def of(
        cls,
        locations: Locations,
        n_neighbors: int,
        model: Model,
        fewest_patches: int | None = None,
        boxes: np.ndarray | None = None,
    ) -> Self:
        """Order the locations and find their parents. Without `boxes`, they are those of whole sections."""
        if model.graded:  # the nugget is what sets an observation apart, even from another at the same location
            locations = locations.apart()
        graph = build(locations.points, [np.arange(part.start, part.stop) for part in locations.sections], n_neighbors)
        patches = Patches.of(locations, graph, fewest_patches or n_patches(model))
        rows = np.argsort(graph.order)[locations.of_observation]
        boxes = boxes_of(locations) if boxes is None else boxes
        return cls(model.kernel, graph, patches, rows, locations.edges, boxes, rows[:0])

    def with_halo(self, n_own: int) -> Self:
        """Of a shard among several, which owns its first observations. Positions take as few bytes as they can."""
        graph, dtype = self.graph, np.uint16 if len(self.rows) <= 2**16 else np.int32
        graph = replace(graph, order=graph.order.astype(dtype), parents=graph.parents.astype(dtype))
        return replace(self, graph=graph, rows=self.rows.astype(dtype), halo=np.unique(self.rows[n_own:]).astype(dtype))

    @property
    def sections(self) -> list[tuple[int, slice]]:
        """The code and the positions of each section that has any here."""
        return [(code, part) for code, part in enumerate(slices(self.edges)) if part.stop > part.start]

    def design(self) -> np.ndarray:
        """Of the trend, [U, 1 + D]."""
        parts = [design(self.graph.points[part], self.boxes[code]) for code, part in self.sections]
        return np.concatenate(parts, dtype=np.float32)

    def trend(self, coefficients: np.ndarray) -> np.ndarray:
        """The prior mean [U, width] for coefficients [S, 1 + D, width]."""
        columns = self.design()
        return np.concatenate([columns[part] @ coefficients[code] for code, part in self.sections])

    def owned(self, values: np.ndarray) -> np.ndarray:
        """Values by position with zeros in the halo, in place. Sums over all shards then count each location once."""
        values[self.halo] = 0
        return values


def n_patches(model: Model) -> int:
    """The fewest on which the kernels of a fit are searched for."""
    return _GRADED_PATCHES if model.graded else _PATCHES


def boxes_of(locations: Locations) -> np.ndarray:
    """[S, 2, D]."""
    return np.array([bounding_box(locations.points[part]) for part in locations.sections])
