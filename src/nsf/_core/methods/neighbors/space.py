"""What the spatial factors of one shard share."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsf._core.methods.neighbors.graph import Graph, build
from nsf._core.methods.neighbors.patches import Patches
from nsf._core.methods.training import Effort
from nsf._core.model.definition import Model
from nsf._core.runtime.arrays import inverted, slices
from nsf._core.runtime.lanes import aligned
from nsf._core.space.field import bounding_box, design
from nsf._core.space.geometry import Locations


@dataclass(frozen=True)
class Space:
    """Positions are those of the graph, and so by section."""

    kernel: str
    graph: Graph
    patches: Patches
    rows: np.ndarray  # each observation's position
    edges: np.ndarray  # the first position of each section, then U
    design: np.ndarray  # of the trend, [U, 1 + D]
    halo: np.ndarray  # the positions that another shard owns

    @classmethod
    def of(cls, locations: Locations, model: Model, effort: Effort, boxes: np.ndarray | None = None) -> Self:
        """Order the locations and find their parents. `boxes` are those of the whole sections, if these are parts."""
        if model.has_free_nuggets:  # they are what sets an observation apart, even from another at the same location
            locations = locations.apart()
        sections = [np.arange(part.start, part.stop) for part in locations.sections]
        graph = build(locations.points, sections, effort.n_neighbors)
        patches = Patches.of(locations, graph, effort.n_patches)
        rows = inverted(graph.order)[locations.of_observation]
        boxes = boxes_of(locations) if boxes is None else boxes
        parts = zip(locations.sections, boxes, strict=True)
        columns = np.concatenate([design(graph.points[part], box) for part, box in parts], dtype=np.float32)
        return cls(model.kernel, graph, patches, rows, locations.edges, columns, rows[:0])

    def with_halo(self, order: np.ndarray, n_own: int) -> Self:
        """For the observations in another order, of which it owns the first. Positions take few bytes."""
        graph, dtype = self.graph, np.uint16 if len(order) <= 2**16 else np.int32
        graph = replace(graph, order=graph.order.astype(dtype), parents=graph.parents.astype(dtype))
        rows = self.rows[order].astype(dtype)
        return replace(self, graph=graph, rows=rows, halo=np.unique(rows[n_own:]))

    @property
    def sections(self) -> list[tuple[int, slice]]:
        """The code and the positions of each section that has any here."""
        return [(code, part) for code, part in enumerate(slices(self.edges)) if part.stop > part.start]

    def trend(self, coefficients: np.ndarray) -> np.ndarray:
        """The prior mean [U, width] for coefficients [S, 1 + D, width]."""
        result = aligned(len(self.design), coefficients.shape[-1])
        for code, part in self.sections:
            np.matmul(self.design[part], coefficients[code], out=result[part])
        return result

    def owned(self, values: np.ndarray) -> np.ndarray:
        """Values by position with zeros in the halo, in place. Sums over all shards then count each location once."""
        values[self.halo] = 0
        return values


def boxes_of(locations: Locations) -> np.ndarray:
    """[S, 2, D]."""
    return np.array([bounding_box(locations.points[part]) for part in locations.sections])
