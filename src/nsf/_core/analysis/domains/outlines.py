"""Polygons around the observations of each domain, with no gap or overlap between neighboring domains."""

import numpy as np
import shapely
from scipy.spatial import Delaunay

from nsf._core.runtime.arrays import by_code
from nsf._core.space.nearest import nearest

_NEIGHBORS, _SPARSE = 6, 0.9  # a gap is a hole in the tissue if it is wider than this quantile of their distance
_EMPTY = -2  # the label of what is no tissue
_AROUND = np.add.outer(np.arange(-3, 4), 1j * np.arange(-3, 4))  # squares, as complex numbers


def outlines(coords: np.ndarray, labels: np.ndarray) -> dict[int, shapely.MultiPolygon]:
    """Of one section, [n, 2]. Each observation is inside its own, unless another one shares its place.

    Empty space is filled with points too. A border joins the middles of the triangles' sides between unlike points.
    Three borders meet in a triangle's center.
    """
    places, firsts = np.unique(coords @ [1, 1j], return_index=True)
    if len(places) < 2:
        return {}
    gaps = nearest(_pairs(places), _pairs(places[:: len(places) // 2000 + 1]), min(_NEIGHBORS + 1, len(places)))[0]
    origin, reach = places.mean(), np.quantile(gaps[:, -1], _SPARSE)
    points, labels = _near_borders(*_with_empty_space((places - origin) / reach, labels[firsts]))
    corners = Delaunay(np.column_stack([_closed_up(points.real), _closed_up(points.imag)])).simplices
    others = np.roll(corners, 1, axis=1)
    is_crossed, middles = labels[corners] != labels[others], (points[corners] + points[others]) / 2
    has_three = is_crossed.all(1, keepdims=True)
    spokes = np.column_stack([middles[has_three[:, 0]].ravel(), middles[has_three[:, 0]].mean(1).repeat(3)])
    pieces = np.vstack([middles[is_crossed & ~has_three].reshape(-1, 2), spokes])
    faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(_pairs(origin + reach * pieces))))
    beside = np.unique(corners[is_crossed.any(1)])
    inner = shapely.STRtree(shapely.points(_pairs(origin + reach * points[beside]))).query(faces, "contains")
    owners = np.full(len(faces), _EMPTY)
    owners[inner[0]] = labels[beside[inner[1]]]
    by_label = enumerate(by_code(owners - _EMPTY)[-_EMPTY:])
    return {label: shapely.MultiPolygon(list(faces[own])) for label, own in by_label if len(own)}


def _with_empty_space(points: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A fine grid near the tissue, wherever no point is within the distance 1."""
    squares = np.unique(np.round(points))
    near = np.unique(np.add.outer(squares, _AROUND[1:-1, 1:-1]))
    grid = np.add.outer(near, [0, 0.5, 0.5j, 0.5 + 0.5j]).ravel()
    empty = grid[nearest(_pairs(points), _pairs(grid), 1)[0][:, 0] > 1]
    return np.append(points, empty), np.append(labels, np.full(len(empty), _EMPTY))


def _near_borders(points: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without those deep inside a domain, which would only cost time."""
    squares, codes = np.unique(np.round(points), return_inverse=True)
    lowest, highest = np.full(len(squares), labels.max()), np.full(len(squares), labels.min())
    np.minimum.at(lowest, codes, labels)
    np.maximum.at(highest, codes, labels)
    is_kept = np.zeros(len(squares), bool)
    for step in _AROUND.flat:
        at = np.searchsorted(squares, squares + step).clip(max=len(squares) - 1)
        is_kept |= (squares[at] == squares + step) & (np.minimum(lowest, lowest[at]) < np.maximum(highest, highest[at]))
    is_kept = is_kept[codes] | (labels == _EMPTY)
    return points[is_kept], labels[is_kept]


def _closed_up(values: np.ndarray) -> np.ndarray:
    """Without wide gaps, since a far stray would cost the triangles their precision."""
    steps, codes = np.unique(np.floor(values), return_inverse=True)
    return values + (np.cumsum(np.diff(steps, prepend=steps[0]).clip(max=2)) - steps)[codes]


def _pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=-1)
