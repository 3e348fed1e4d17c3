"""Each cell's signed distance to the border of a group of cells, or of a shape."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import shapely
from scipy.sparse.csgraph import connected_components

from nsf._core.analysis.nearby.neighbors import N_TOUCHING, Neighbors
from nsf._core.space.nearest import nearest

_FEWEST_ALIKE = 1 / 4  # of a cell's neighbors: those in a line one cell wide have so many of their like
_MANY_STRAYS = 0.01  # of the cells; a clean border leaves far fewer
_STEP = 0.05  # in spacings, between the points that stand for a shape's outline
_MOST_STEPS = 2**20


class Border(NamedTuple):
    """Both are NaN in a section that has none."""

    distances: np.ndarray  # in spacings, and negative inside, [N]
    feet: np.ndarray  # the nearest point of the border, [N, D]


def region(cells: Neighbors, members: np.ndarray, is_known: np.ndarray, min_cells: int) -> np.ndarray:
    """A mask without its stray cells and its patches of under `min_cells`, and with such holes filled."""
    distances, rows = cells.nearest
    counted = np.isfinite(distances) & is_known[rows]
    share = (members[rows] & counted).sum(1) / np.maximum(counted.sum(1), 1)
    inside = np.where(is_known, members, share > 1 / 2)
    if min_cells == 1:
        return inside
    alike = np.where(inside, share, 1 - share)
    is_stray = alike < _FEWEST_ALIKE
    if is_stray.mean() > _MANY_STRAYS:  # then others touch the border, where only a majority tells them
        is_outvoted = (alike < 1 / 2) & ~is_stray
        is_stray |= is_outvoted & (_patch_sizes(rows, is_outvoted * (1 + inside)) < min_cells)
    inside = inside ^ is_stray
    inside &= _patch_sizes(rows, inside) >= min_cells
    sizes = _patch_sizes(rows, inside)
    return inside | (sizes < np.minimum(min_cells, _patch_sizes(rows, 0 * inside)))  # an island is no hole


def _patch_sizes(neighbors: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """For each cell, how many of its kind are linked with it by touching."""
    touching = neighbors[:, :N_TOUCHING]
    linked = np.nonzero(kinds[touching] == kinds[:, None])
    graph = sp.coo_array((np.ones(len(linked[0]), bool), (linked[0], touching[linked])), (len(kinds),) * 2)
    patches = connected_components(graph, directed=False)[1]
    return np.bincount(patches)[patches]


def of_cells(points: np.ndarray, inside: np.ndarray) -> Border:
    """In one section. The border lies half a spacing before the nearest cell of the other side."""
    distances, feet = np.full(len(points), np.nan), np.full(points.shape, np.nan)
    for side, sign in [(inside, -1), (~inside, 1)] if 0 < inside.sum() < len(inside) else []:
        gaps, closest = (each[:, 0] for each in nearest(points[~side], points[side], 1))
        distances[side], feet[side] = sign * np.maximum(gaps - 1 / 2, gaps / 2 + 1e-9), points[~side][closest]
    return Border(distances, feet)


def of_shape(points: np.ndarray, shape: Any) -> Border:
    """In one section, with the shape in spacings too. Lines and points have no inside."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    outline = np.where(shapely.get_dimensions(parts) == 2, shapely.boundary(parts), parts)
    corners = shapely.get_coordinates(shapely.segmentize(outline, max(_STEP, shape.length / _MOST_STEPS)))
    gaps, closest = (each[:, 0] for each in nearest(corners, points[:, :2], 1))
    areas = shapely.multipolygons(parts[shapely.get_dimensions(parts) == 2])
    inside = np.zeros(len(points), bool) if areas is None else shapely.contains_xy(areas, *points[:, :2].T)
    return Border(np.where(inside, -gaps, gaps), np.hstack([corners[closest], points[:, 2:]]))
