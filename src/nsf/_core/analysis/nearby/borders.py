"""Each cell's signed distance to the border of a group of cells, or of a shape."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import shapely
from scipy.sparse.csgraph import connected_components

from nsf._core.analysis.nearby.neighbors import N_TOUCHING, Neighbors
from nsf._core.model.evidence import SURE
from nsf._core.model.spill import REACH
from nsf._core.space.nearest import nearest

_FEWEST_ALIKE = 1 / 4  # of a cell's neighbors: those in a line one cell wide have so many of their like
_MANY_STRAYS = 0.02  # of the smaller side's cells; a clean border leaves far fewer
_DOUBT = 3.0  # in spacings: as far as a cell's neighbors lie
_MOST_ROUNDS = 24  # of averaging, which then spans some 100 cells
_MIDDLE_STEPS = 3  # as of k-means, from the last round's middle
_STEP = 0.05  # in spacings, between the points that stand for a shape's outline
_MOST_STEPS = 2**20


class Border(NamedTuple):
    """The arrays are NaN in a section that has none."""

    distances: np.ndarray  # in spacings, and negative inside, [N]
    feet: np.ndarray  # the nearest point of the border, [N, D]
    doubt: float = 0  # within so many spacings, a cell's own label may have decided its side


def region(cells: Neighbors, members: np.ndarray, is_known: np.ndarray, min_cells: int) -> tuple[np.ndarray, float]:
    """A mask without its stray cells and its patches of under `min_cells`, and with such holes filled.

    Also the distance within which its border is in doubt, in spacings.
    """
    distances, rows = cells.nearest
    counted = np.isfinite(distances) & is_known[rows]
    n_counted = np.maximum(counted.sum(1, dtype=np.float32), 1)

    def averaged(values: np.ndarray) -> np.ndarray:
        return (values[rows] * counted).sum(1, dtype=np.float32) / n_counted

    inside, doubt = np.where(is_known, members, (share := averaged(members)) > 1 / 2), 0.0
    if min_cells == 1:
        return inside, doubt
    alike = np.where(inside, share, 1 - share)
    is_stray = alike < _FEWEST_ALIKE
    if is_stray.sum() > _MANY_STRAYS * np.bincount(inside, minlength=2).min():
        # Then others touch the border, where only a majority tells them.
        is_outvoted = (alike < 1 / 2) & ~is_stray
        is_stray |= is_outvoted & (_patch_sizes(rows, is_outvoted * (1 + inside)) < min_cells)
        n_rounds, denser = _denser_part(averaged, share, members, is_known)
        is_stray, doubt = inside ^ denser if n_rounds > 1 else is_stray, _DOUBT * np.sqrt(n_rounds)
    inside = inside ^ is_stray
    inside &= _patch_sizes(rows, inside) >= min_cells
    is_hole = _patch_sizes(rows, inside) < np.minimum(min_cells, _patch_sizes(rows, 0 * inside))  # an island is none
    return inside | is_hole, doubt


def _denser_part(
    averaged: Callable[[np.ndarray], np.ndarray], share: np.ndarray, members: np.ndarray, is_known: np.ndarray
) -> tuple[int, np.ndarray]:
    """The rounds of averaging that show where the members are commoner, as in an infiltrated tumor, and that part.

    Those are the fewest after which chance takes no cell past the middle of the two sides' shares; 1 if none do.
    """
    middle, labels = members[is_known].mean(), members[is_known]
    for n_rounds in range(1, _MOST_ROUNDS + 1):
        known = share[is_known]
        for _ in range(_MIDDLE_STEPS):
            if (known > middle).all() or (known <= middle).all():
                return 1, members
            # Of each side's purer half: at a border, cells are mixed without any chance.
            low, high = (np.median(known[side]) for side in (known <= middle, known > middle))
            middle = (rates := np.array([labels[known <= low].mean(), labels[known >= high].mean()])).mean()
        n_averaged = REACH * (n_rounds + 1) / 2
        if rates[1] - middle > SURE * np.sqrt((rates * (1 - rates)).max() / n_averaged):
            return n_rounds, share > middle
        share = averaged(share)
    return 1, members


def _patch_sizes(neighbors: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """For each cell, how many of its kind are linked with it by touching."""
    touching = neighbors[:, :N_TOUCHING]
    linked = np.nonzero(kinds[touching] == kinds[:, None])
    graph = sp.coo_array((np.ones(len(linked[0]), bool), (linked[0], touching[linked])), (len(kinds),) * 2)
    patches = connected_components(graph, directed=False)[1]
    return np.bincount(patches)[patches]


def of_cells(points: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distances and the feet in one section. The border is half a spacing before the other side's nearest."""
    distances, feet = np.full(len(points), np.nan), np.full(points.shape, np.nan)
    for side, sign in [(inside, -1), (~inside, 1)] if 0 < inside.sum() < len(inside) else []:
        gaps, closest = (each[:, 0] for each in nearest(points[~side], points[side], 1))
        distances[side], feet[side] = sign * np.maximum(gaps - 1 / 2, gaps / 2 + 1e-9), points[~side][closest]
    return distances, feet


def of_shape(points: np.ndarray, shape: Any) -> tuple[np.ndarray, np.ndarray]:
    """As `of_cells`, with the shape in spacings too. Lines and points have no inside."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    outline = np.where(shapely.get_dimensions(parts) == 2, shapely.boundary(parts), parts)
    corners = shapely.get_coordinates(shapely.segmentize(outline, max(_STEP, shape.length / _MOST_STEPS)))
    gaps, closest = (each[:, 0] for each in nearest(corners, points[:, :2], 1))
    areas = shapely.multipolygons(parts[shapely.get_dimensions(parts) == 2])
    inside = np.zeros(len(points), bool) if areas is None else shapely.contains_xy(areas, *points[:, :2].T)
    return np.where(inside, -gaps, gaps), np.hstack([corners[closest], points[:, 2:]])
