"""A coin toss for each count. Poisson counts fall into two parts that are independent."""

from functools import cache

import numpy as np
import scipy.sparse as sp
from scipy.special import bdtr

_FEW, _LEVELS = 32, 2**16  # for so few counts a table of quantiles is many times as quick as NumPy's binomial


def thinned(block: sp.csr_array, fraction: float, rng: np.random.Generator) -> sp.csr_array:
    """A random share of the counts. Of what is not whole, it takes just that share."""
    whole, levels = np.floor(block.data), rng.integers(_LEVELS, size=block.nnz, dtype=np.uint16)
    taken = _quantiles(fraction).take(whole.clip(0, _FEW).astype(np.int32) * _LEVELS + levels).astype(np.float32)
    many = np.flatnonzero(whole > _FEW)
    taken[many] = rng.binomial(whole[many].astype(np.int64), fraction)
    taken += fraction * (block.data - whole)
    result = sp.csr_array((taken, block.indices.copy(), block.indptr.copy()), block.shape)
    result.eliminate_zeros()
    return result


@cache
def _quantiles(fraction: float) -> np.ndarray:
    """Of the binomial distributions, [counts, levels]."""
    ends = (np.rint(_LEVELS * bdtr(np.arange(n + 1), n, fraction)).astype(int) for n in range(_FEW + 1))
    return np.array([np.arange(len(own), dtype=np.uint8).repeat(np.diff(own, prepend=0)) for own in ends])
