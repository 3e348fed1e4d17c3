"""A coin toss for each count. Poisson counts fall into two parts that are independent."""

from functools import cache, partial

import numpy as np
import scipy.sparse as sp
from scipy.special import bdtr

from nsf._core.runtime import threads

_FEW, _LEVELS = 32, 2**16  # for so few counts a table of quantiles is many times as quick as NumPy's binomial


def thinned(block: sp.csr_array, fraction: float, rng: np.random.Generator) -> sp.csr_array:
    """A random share of the counts. Of what is not whole, it takes just that share."""
    return _without_zeros(block, _taken(block.data, fraction, rng))


def split(block: sp.csr_array, fraction: float, rng: np.random.Generator) -> list[sp.csr_array]:
    """That share, and the rest."""
    taken = _taken(block.data, fraction, rng)
    return threads.run(partial(_without_zeros, block), (taken, block.data - taken))


def _taken(counts: np.ndarray, fraction: float, rng: np.random.Generator) -> np.ndarray:
    def fill(own: np.ndarray, levels: np.ndarray, out: np.ndarray) -> None:
        whole = np.floor(own)
        out[:] = _quantiles(fraction).take(np.minimum(whole, _FEW).astype(np.int32) * _LEVELS + levels)
        out += fraction * (own - whole)

    levels, taken = rng.integers(_LEVELS, size=len(counts), dtype=np.uint16), np.empty(len(counts), np.float32)
    threads.by_rows(fill, counts, levels, taken)
    whole, parts = np.divmod(counts[many := np.flatnonzero(counts >= _FEW + 1)], 1)
    taken[many] = rng.binomial(whole.astype(np.int64), fraction) + fraction * parts
    return taken


def _without_zeros(block: sp.csr_array, values: np.ndarray) -> sp.csr_array:
    result = sp.csr_array((values, block.indices.copy(), block.indptr.copy()), block.shape)
    result.eliminate_zeros()
    return result


@cache
def _quantiles(fraction: float) -> np.ndarray:
    """Of the binomial distributions, [counts, levels]."""
    ends = (np.rint(_LEVELS * bdtr(np.arange(n + 1), n, fraction)).astype(int) for n in range(_FEW + 1))
    return np.array([np.arange(len(own), dtype=np.uint8).repeat(np.diff(own, prepend=0)) for own in ends])
