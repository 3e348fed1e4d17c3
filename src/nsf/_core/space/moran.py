"""Each point's nearest neighbors, and Moran's I over them."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nsf._core.runtime import chunks
from nsf._core.space.nearest import tree_of

N_NEIGHBORS = 6  # squidpy's default


def graph(points: np.ndarray, sections: Sequence[slice], n_neighbors: int = N_NEIGHBORS) -> sp.csr_array:
    """G: the `links`, with float32 weights that sum to one in each row."""
    found = links(points, sections, n_neighbors)
    degrees = np.diff(found.indptr)
    found.data = np.repeat(1 / np.maximum(degrees, 1).astype(np.float32), degrees)
    return found


def links(points: np.ndarray, sections: Sequence[slice], n_neighbors: int = N_NEIGHBORS) -> sp.csr_array:
    """True at each point's nearest neighbors in its section.

    The nearest comes first. Six take 34 bytes for each of up to 350 million points, whose links 32 bits can count.
    """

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
    return sp.csr_array((np.ones(len(neighbors), bool), neighbors, starts), shape=(len(degrees), len(points)))


def morans_i(neighbors: sp.csr_array, values: np.ndarray) -> float:
    """zᵀ G z / zᵀ z for the centered values z of the points, from G or its links. Zero where they are constant."""
    z = values - values.mean()

    def of(run: slice) -> np.ndarray:
        own = neighbors[run]
        return z[run] @ ((own @ z) / np.maximum(own.sum(1), 1))

    return float(chunks.summed(of, len(z)) / (z @ z or 1))
