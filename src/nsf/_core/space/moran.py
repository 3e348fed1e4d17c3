"""Each point's nearest neighbors, and Moran's I over them."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nsf._core.runtime import chunks
from nsf._core.space.nearest import tree_of

N_NEIGHBORS = 6  # squidpy's default


def graph(points: np.ndarray, sections: Sequence[slice], n_neighbors: int = N_NEIGHBORS) -> sp.csr_array:
    """G: each point's nearest neighbors in its section, the nearest first, with float32 weights that sum to one."""

    def within(part: slice) -> np.ndarray:
        tree, queries = tree_of(points[part]), points[part]
        found = np.empty((len(queries), k := min(n_neighbors, tree.n - 1)), np.int32)
        return chunks.filled(
            found, lambda run: part.start + tree.query(queries[run], range(1, k + 2))[1][:, 1:], chunks.CACHED_ROWS
        )

    parts = [within(part) for part in sections if part.stop > part.start]
    degrees = np.concatenate([np.full(len(part), part.shape[1], np.int32) for part in parts])
    neighbors = np.concatenate(parts, axis=None)
    del parts
    starts = np.cumsum(np.append(np.int32(0), degrees), dtype=np.int32)
    weights = np.repeat(1 / np.maximum(degrees, 1).astype(np.float32), degrees)
    return sp.csr_array((weights, neighbors, starts), shape=(len(degrees), len(points)))


def morans_i(neighbors: sp.csr_array, values: np.ndarray) -> np.ndarray:
    """zᵀ G z / zᵀ z for the centered values z of the points, [U] or [U, L]. Zero where they are constant."""
    return ratio(products(neighbors, values - values.mean(0)))


def products(neighbors: sp.csr_array, z: np.ndarray) -> np.ndarray:
    """Those two. Sections add theirs."""
    z = np.ascontiguousarray(z)
    return chunks.summed(lambda run: np.array([(z[run] * a).sum(0) for a in (neighbors[run] @ z, z[run])]), len(z))


def ratio(sums: np.ndarray) -> np.ndarray:
    """Of the `products`."""
    return sums[0] / np.where(sums[1] > 0, sums[1], 1)
