"""Moran's I over each point's nearest neighbors: zᵀ G z / zᵀ z for centered values z. Zero where z is constant."""

from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from nsf._core.runtime import chunks, threads
from nsf._core.runtime.arrays import inverted
from nsf._core.space.search import nearest, tree_of

NEIGHBORS = 6  # squidpy's default
_POINTS_AT_ONCE = 2**14


def graph(points: np.ndarray, sections: Sequence[slice], stride: int = 1) -> sp.csr_array:
    """G: each point's nearest neighbors in its section, with weights that sum to one. Or a section's every n-th row."""

    def within(own: np.ndarray) -> sp.csr_array:
        n, k = len(own), min(NEIGHBORS, len(own) - 1)
        return _weights(nearest(own, own[::stride], k + 1)[1][:, 1:], n) if k > 0 else sp.csr_array((n, n))

    return sp.block_diag([within(points[part]) for part in sections], format="csr")


def on_graph(weights: sp.csr_array, values: np.ndarray) -> np.ndarray:
    """Of each column of values by point."""
    centered = values - values.mean(0)
    return _ratio(_dot(centered, weights @ centered), _dot(centered, centered))


def by_patches(
    points: np.ndarray, sections: Sequence[slice], values_at: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The same without ever holding the graph or all values, given a function for those of some points."""
    parts = [part for part in sections if part.stop > part.start]
    level = values_at(np.zeros(1, int)).astype(np.float64)  # the mean is not known yet, but this keeps the digits

    def sums(first: int, tree: KDTree, ranks: np.ndarray, run: slice) -> np.ndarray:
        k = min(NEIGHBORS, tree.n - 1)
        neighbors = tree.query(tree.data.take(tree.indices[run], 0), range(1, k + 2))[1][:, 1:]
        needed, places = _with_rim(run, ranks[neighbors])
        values = values_at(first + tree.indices[needed]) - level
        own, around = values[: len(neighbors)], _weights(places, len(needed)) @ values
        total, is_linked = own.sum(0), k > 0
        ends, n_linked = is_linked * (total + around.sum(0)), np.full(len(total), is_linked * len(own))
        return np.array([total, _dot(own, own), _dot(own, around), ends, n_linked])

    def patches_of(part: slice) -> list[tuple[int, KDTree, np.ndarray, slice]]:
        tree = tree_of(points[part])
        ranks = inverted(tree.indices)
        return [(part.start, tree, ranks, run) for run in chunks.cut(tree.n, _POINTS_AT_ONCE)]

    patches = chain.from_iterable(threads.run(patches_of, parts))
    total, squares, products, ends, n_linked = np.sum(threads.run(sums, *zip(*patches, strict=True)), 0)
    mean = total / len(points)
    return _ratio(products - mean * ends + mean**2 * n_linked, squares - mean * total)


def _with_rim(run: slice, neighbors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A run of numbers followed by its neighbors outside it, and where each neighbor stands among them all."""
    places, is_outside = neighbors - run.start, (neighbors < run.start) | (neighbors >= run.stop)
    rim, in_rim = np.unique(neighbors[is_outside], return_inverse=True)
    places[is_outside] = len(neighbors) + in_rim
    return np.append(np.arange(run.start, run.stop), rim), places


def _weights(neighbors: np.ndarray, n_points: int) -> sp.csr_array:
    n, k = neighbors.shape
    return sp.csr_array((np.ones(n * k) / k, neighbors.ravel(), np.arange(n + 1) * k), shape=(n, n_points))


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ul,ul->l", left, right)


def _ratio(products: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return products / np.where(spread > 0, spread, 1)
