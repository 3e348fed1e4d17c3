"""The tissue cut into compact tiles, each with a halo of its neighbors' observations. Only the locations decide."""

from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from nsf._core.runtime import threads
from nsf._core.runtime.arrays import FEW, indicator, slices
from nsf._core.space.geometry import Locations
from nsf._core.space.nearest import nearest, widest


class Tile(NamedTuple):
    """Rows of a dataset. Each row is owned by one tile, and so are all rows at one location."""

    own: np.ndarray
    halo: np.ndarray


def runs(n_rows: int, most_rows: int) -> list[Tile]:
    """In the order of the rows, and with no halos."""
    return [Tile(own, np.arange(0)) for own in np.array_split(np.arange(n_rows), _n_tiles(n_rows, most_rows))]


def cut(locations: Locations, most_rows: int, reach: int) -> list[Tile]:
    """Small sections are joined, and large ones are split at medians. Rows come in the order of their locations.

    A halo is as wide as the distance within which a typical location of its tile has `reach` others.
    """
    firsts = np.append(0, np.cumsum(locations.sizes))
    rows = indicator(locations.of_observation, len(locations.points)).indices
    rows = rows.astype(np.int32 if len(rows) < 2**31 else np.int64, copy=False)
    groups = [slice(*locations.edges[[run.start, run.stop]]) for run in _joined(firsts[locations.edges], most_rows)]
    arguments = [(locations.points[g], locations.sizes[g], rows[firsts[g.start] : firsts[g.stop]]) for g in groups]
    return list(chain(*locations.spread(partial(_of_group, most_rows, reach), *zip(*arguments, strict=True))))


def _of_group(most_rows: int, reach: int, points: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> list[Tile]:
    """From some points, how many rows each has, and those rows."""
    firsts, parts = np.append(0, np.cumsum(weights)), _split(points, weights, most_rows)
    boxes = np.array(threads.run(partial(_box, points), parts))
    halos = threads.run(partial(_halo, points, parts, boxes, reach), range(len(parts)))
    return [Tile(*(_rows_at(each, firsts, rows) for each in pair)) for pair in zip(parts, halos, strict=True)]


def _n_tiles(n_rows: int, most_rows: int) -> int:
    """One, or an even number, which two cores can share."""
    return 1 if n_rows <= most_rows else 2 * -(-n_rows // (2 * most_rows))


def _joined(edges: np.ndarray, most_rows: int) -> list[slice]:
    """Runs of sections, given the first row of each. Only a single section can have more than `most_rows`."""
    firsts = [0]
    for section in range(1, len(edges) - 1):
        if edges[section + 1] - edges[firsts[-1]] > most_rows:
            firsts.append(section)
    return [run for run in slices(np.append(firsts, len(edges) - 1)) if edges[run.stop] > edges[run.start]]


def _split(points: np.ndarray, weights: np.ndarray, most_rows: int) -> list[np.ndarray]:
    parts = [(np.arange(len(points), dtype=np.int32), _n_tiles(int(weights.sum()), most_rows))]
    while any(n_tiles > 1 for _, n_tiles in parts):
        parts = list(chain(*threads.run(partial(_halves, points, weights), *zip(*parts, strict=True))))
    return [part for part, _ in parts]


def _halves(points: np.ndarray, weights: np.ndarray, members: np.ndarray, n_tiles: int) -> list[tuple[np.ndarray, int]]:
    """Across the longest side, each with the number of tiles that it is to become. Ties stay on one side."""
    if n_tiles == 1 or len(members) == 1:
        return [(members, 1)]
    along = widest(points, members)
    by_row = np.repeat(along, weights[members])
    by_row.partition(at := len(by_row) * (n_first := n_tiles // 2) // n_tiles)
    first = along < by_row[at] if by_row[at] > along.min() else along == by_row[at]
    return [(members[first], n_first), (members[~first], n_tiles - n_first)]


def _box(points: np.ndarray, members: np.ndarray) -> np.ndarray:
    axes = [axis[members] for axis in points.T]
    return np.array([[axis.min() for axis in axes], [axis.max() for axis in axes]])


def _halo(points: np.ndarray, parts: list[np.ndarray], boxes: np.ndarray, reach: int, index: int) -> np.ndarray:
    """The locations of other parts that are near this one's box; at most as many as it has itself."""
    own, (low, high) = points[parts[index]], boxes[index]
    if len(parts) == 1 or not reach:
        return parts[index][:0]
    width = np.median(nearest(own, own[:: len(own) // FEW + 1], min(reach + 1, len(own)))[0][:, -1])
    is_near = ((boxes[:, 0] <= high + width) & (boxes[:, 1] >= low - width)).all(1)
    others = np.concatenate([parts[index][:0], *(parts[other] for other in np.flatnonzero(is_near) if other != index)])
    gaps = np.zeros(len(others))
    for axis, lowest, highest in zip(points.T, low, high, strict=True):
        gaps += ((along := axis[others]) - np.clip(along, lowest, highest)) ** 2
    near = np.flatnonzero(gaps <= width**2)
    return np.sort(others[near[np.argsort(gaps[near], kind="stable")[: len(own)]]])


def _rows_at(members: np.ndarray, firsts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Those of some locations, given all rows by location and where each location's begin."""
    sizes = firsts[members + 1] - firsts[members]
    return rows[np.repeat(firsts[members] - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())]
