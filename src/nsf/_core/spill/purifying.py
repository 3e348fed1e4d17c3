"""The counts that the cells have made themselves."""

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import as_csr, from_block, with_values
from nsf._core.runtime.jit import compiled

MARGIN = 0.2
"""A share within this of 0 or 1 is taken for it: every factor has a trace in every cell, and of nearly every gene."""


def purified(block: sp.csr_array, factors: np.ndarray, loadings: np.ndarray, margin: float) -> sp.csr_array:
    """Each count times its share that is the cell's own, as a whole number that is not above the count.

    `factors` [n, 2, L] are all that reached each cell, and then the part that it made. A gene with no loadings stays.
    """
    (narrow,) = from_block(block).parts  # in the types that the loop is compiled for
    shares = _own_shares(narrow.indptr, narrow.indices, factors, np.ascontiguousarray(loadings, np.float32))
    own = block.data * np.clip((shares.astype(np.float64) - margin) / (1 - 2 * margin), 0, 1)
    # The share's last digits stand in for a coin, so that sums are right however the rows are cut or subset.
    return as_csr(with_values(block, np.floor(np.minimum(own + shares * 4096 % 1, block.data))))


@compiled
def _own_shares(indptr: np.ndarray, indices: np.ndarray, factors: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    shares = np.empty(len(indices), np.float32)
    for i in range(len(factors)):
        for at in range(indptr[i], indptr[i + 1]):
            gene, whole, own = np.uintp(indices[at]), np.float32(0), np.float32(0)
            for k in range(loadings.shape[1]):
                whole += factors[i, 0, k] * loadings[gene, k]
                own += factors[i, 1, k] * loadings[gene, k]
            shares[at] = own / whole if whole > 0 else 1
    return shares
