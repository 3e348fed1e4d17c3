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
    members: np.ndarray  # an observation at each position
    edges: np.ndarray  # the first position of each section, then U
    design: np.ndarray  # of the trend, [U, 1 + D]
    is_owned: np.ndarray  # false where another shard owns the position, so that sums count each location once

    @classmethod
    def of(cls, locations: Locations, model: Model, effort: Effort, boxes: np.ndarray | None = None) -> Self:
        """Order the locations and find their parents. `boxes` are those of the whole sections, if these are parts."""
        if model.has_free_nuggets:  # they are what sets an observation apart, even from another at the same location
            locations = locations.apart()
        sections = [np.arange(part.start, part.stop) for part in locations.sections]
        graph = build(locations.points, sections, effort.n_neighbors)
        patches = Patches.of(locations, graph, effort.n_patches)
        rows = inverted(graph.order)[locations.of_observation].astype(np.int32)
        boxes = boxes_of(locations) if boxes is None else boxes
        parts = zip(locations.sections, boxes, strict=True)
        columns = np.concatenate([design(graph.points[part], box) for part, box in parts], dtype=np.float32)
        is_owned = np.ones(len(columns), bool)
        return cls(model.kernel, graph, patches, rows, _members(rows), locations.edges, columns, is_owned)

    def with_halo(self, order: np.ndarray, n_own: int) -> Self:
        """For the observations in another order, of which it owns the first."""
        members = _members(rows := self.rows[order])
        return replace(self, rows=rows, members=members, is_owned=members < n_own)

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


def _members(rows: np.ndarray) -> np.ndarray:
    members = np.empty(rows.max() + 1, np.int32)
    members[rows] = np.arange(len(rows))
    return members


def boxes_of(locations: Locations) -> np.ndarray:
    """[S, 2, D]."""
    return np.array([bounding_box(locations.points[part]) for part in locations.sections])
