"""Each point's nearest neighbors, and Moran's I over them."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nsf._core.runtime import chunks
from nsf._core.space.search import tree_of

_NEIGHBORS = 6  # squidpy's default
_QUERIES_AT_ONCE = 2**13


def graph(
    points: np.ndarray, sections: Sequence[slice], stride: int = 1, n_neighbors: int = _NEIGHBORS
) -> sp.csr_array:
    """G: each point's nearest neighbors in its section, with weights that sum to one. Or a section's every n-th row.

    The nearest comes first. Six take 52 bytes for each of up to 350 million points, whose links 32 bits can count.
    """

    def within(part: slice) -> np.ndarray:
        tree, queries = tree_of(points[part]), points[part][::stride]
        found = np.empty((len(queries), k := min(n_neighbors, tree.n - 1)), np.int32)
        return chunks.filled(
            found, lambda run: part.start + tree.query(queries[run], range(1, k + 2))[1][:, 1:], _QUERIES_AT_ONCE
        )

    parts = [within(part) for part in sections if part.stop > part.start]
    degrees = np.concatenate([np.full(len(part), part.shape[1], np.int32) for part in parts])
    neighbors = np.concatenate(parts, axis=None)
    del parts
    starts = np.append(0, np.cumsum(degrees)).astype(np.int32)
    weights = np.repeat(1 / np.maximum(degrees, 1).astype(np.float32), degrees)
    return sp.csr_array((weights, neighbors, starts), shape=(len(degrees), len(points)))


def morans_i(graph: sp.csr_array, values: np.ndarray) -> float:
    """zᵀ G z / zᵀ z for the centered values z of the points. Zero where they are constant."""
    z = values - values.mean()
    return float(chunks.summed(lambda run: z[run] @ (graph[run] @ z), len(z)) / (z @ z or 1))
