"""Locations ordered from coarse to fine, each with its nearest earlier ones as parents."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nsf._core.runtime.jit import compiled
from nsf._core.space.geometry import along_curve, nearest

_HASH = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)  # large odd numbers


@dataclass(frozen=True)
class Graph:
    """The directed graph of a Vecchia approximation. Its parts share no edge."""

    order: np.ndarray  # the location at each position, [U]
    points: np.ndarray  # by position, [U, D]
    parents: np.ndarray  # positions in ascending order; those that are not in use are valid too, [U, K]
    sizes: np.ndarray  # how many parents are in use, [U]

    def slots(self) -> np.ndarray:
        """For each pair j < k of parents, where j stands among the parents of k, or −1; [U, K(K−1)/2]."""
        n, width = self.parents.shape
        result, rank, found = (np.full(shape, -1, np.int8) for shape in ((n, width * (width - 1) // 2), n, width + 1))
        _find_slots(self.parents, self.sizes, rank, found, result)
        return result


def build(points: np.ndarray, parts: Sequence[np.ndarray], n_neighbors: int) -> Graph:
    """The graph over some sets of locations, one after the other."""
    orders = [part[coarse_to_fine(points[part])] for part in parts if len(part)]
    firsts = np.cumsum([0, *map(len, orders)])
    parents = [_earlier_neighbors(points[order], n_neighbors) + at for order, at in zip(orders, firsts, strict=False)]
    sizes = np.concatenate([np.minimum(np.arange(len(order)), n_neighbors) for order in orders]).astype(np.int32)
    order, joined = np.concatenate(orders), np.concatenate(parents).astype(np.int32)
    return Graph(order, points[order], joined, sizes)


def coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """Close to the maximin order, in O(N log N).

    Lay ever finer nested lattices over the points. Each node that has no point yet takes the nearest one in its cell.
    Within a lattice, the nodes farthest from the coarser one come first, along a curve for the sake of the caches.
    """
    curve = along_curve(points)
    points = points[curve]
    rank = np.full(len(points), -1)
    step, level = 2.0 ** np.ceil(np.log2(2 * np.abs(points).max() + 1)), 0
    while (rank < 0).any():
        nodes = np.floor(points / step + 0.5)
        bits = np.ascontiguousarray(nodes + 0.0).view(np.uint64)
        cells = (bits ^ (bits >> 32)) @ _HASH[: points.shape[1]]
        distances = np.where(rank < 0, ((points - step * nodes) ** 2).sum(1), -1.0)
        chosen = _nearest_in_each_cell(cells, distances)
        chosen = chosen[rank[chosen] < 0]
        rank[chosen] = 4 * level + 3 - (nodes[chosen] % 2).sum(1)
        step, level = step / 2, level + 1
    return curve[np.argsort(rank, kind="stable")]


def _nearest_in_each_cell(cells: np.ndarray, distances: np.ndarray) -> np.ndarray:
    distinct, cell = np.unique(cells, return_inverse=True)
    least = np.full(len(distinct), np.inf)
    np.minimum.at(least, cell, distances)
    candidates = np.flatnonzero(distances == least[cell])
    return candidates[np.unique(cell[candidates], return_index=True)[1]]


def _earlier_neighbors(points: np.ndarray, k: int) -> np.ndarray:
    parents = np.zeros((len(points), k), np.intp)
    parents[: k + 1] = np.minimum(np.arange(k), len(points) - 1)
    start = k + 1
    while start < len(points):
        # At least half of the points in this tree come before any of the queries.
        stop = min(2 * start, len(points))
        waiting, n_candidates = np.arange(start, stop), 2 * k
        while len(waiting):
            candidates = nearest(points[:stop], points[waiting], min(n_candidates, stop))[1]
            earlier = candidates < waiting[:, None]
            found = earlier.cumsum(1)
            done = found[:, -1] >= k
            parents[waiting[done]] = candidates[earlier & (found <= k) & done[:, None]].reshape(-1, k)
            waiting, n_candidates = waiting[~done], 2 * n_candidates
        start = stop
    return np.sort(parents, axis=1)


@compiled
def _find_slots(parents: np.ndarray, sizes: np.ndarray, rank: np.ndarray, found: np.ndarray, slots: np.ndarray) -> None:
    """By a table, since no processor could predict the branches of a search.

    `rank` is that of each location among the parents of i. The first entry of `found` takes what is none of them.
    """
    for i in range(len(parents)):
        for k in range(sizes[i]):
            rank[np.uintp(parents[i, k])] = k
        for k in range(1, sizes[i]):
            later, first = np.uintp(parents[i, k]), k * (k - 1) // 2
            for slot in range(sizes[later]):
                found[np.uintp(rank[np.uintp(parents[later, slot])] + 1)] = slot
            for j in range(k):
                slots[i, np.uintp(first + j)], found[j + 1] = found[j + 1], -1
        for k in range(sizes[i]):
            rank[np.uintp(parents[i, k])] = -1
