"""Which points are near each other."""

from functools import partial
from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from nsf._core.runtime import chunks, threads


def tree_of(points: np.ndarray) -> KDTree:
    """A tree to search. It decides ties between distances, so all searches build the same."""
    return KDTree(points, balanced_tree=False)


def nearest(points: np.ndarray, queries: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances to, and indices of, the `k` nearest points; both [queries, k]."""
    return tree_of(points).query(queries, range(1, k + 1), workers=threads.available() if len(queries) > 1000 else 1)


def along_curve(points: np.ndarray) -> np.ndarray:
    """An order in which points that are close in it are close in space."""
    pieces = [np.arange(len(points))]
    while max(map(len, pieces)) > chunks.ROWS:  # the top of a tree, so that threads can share the rest
        pieces = list(chain.from_iterable(threads.run(partial(_halves, points), pieces)))
    return np.concatenate(threads.run(lambda piece: piece[KDTree(points.take(piece, 0), leafsize=4).indices], pieces))


def widest(points: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Where some of the points lie along their longest side."""
    return max((axis[members] for axis in points.T), key=np.ptp)


def _halves(points: np.ndarray, piece: np.ndarray) -> list[np.ndarray]:
    """Of a long piece."""
    if len(piece) <= chunks.ROWS:
        return [piece]
    return np.split(piece[np.argpartition(widest(points, piece), len(piece) // 2)], [len(piece) // 2])


def are_even(gaps: np.ndarray) -> bool:
    """Whether these distances to the next point are those of spots or bins, which lie on a grid."""
    return bool(np.mean(np.abs(gaps - np.median(gaps)) < 0.1 * np.median(gaps)) > 0.5)
