"""The counts that the cells have made themselves."""

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import as_csr, from_block, with_values
from nsf._core.runtime.jit import compiled


def purified(block: sp.csr_array, factors: np.ndarray, loadings: np.ndarray, *, unbiased: bool) -> sp.csr_array:
    """Each count times its share that is the cell's own, to the nearest whole number that is not above the count.

    `factors` [n, 2, L] are all that reached each cell, and then the part that it made. A gene with no loadings stays.
    If `unbiased`, the share's last digits stand in for a coin, so that rounding adds no pattern of its own.
    """
    (narrow,) = from_block(block).parts  # in the types that the loop is compiled for
    shares = _own_shares(narrow.indptr, narrow.indices, factors, np.ascontiguousarray(loadings, np.float32))
    own = block.data * shares.astype(np.float64) + (shares * 4096 % 1 if unbiased else 0.5)
    return as_csr(with_values(block, np.floor(np.minimum(own, block.data))))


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
