"""A coin toss for each count. Poisson counts fall into two parts that are independent."""

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import as_csr, with_values


def thinned(block: sp.csr_array, fraction: float, rng: np.random.Generator) -> sp.csr_array:
    """A random share of the counts. Of what is not whole, it takes just that share."""
    whole = np.floor(block.data)
    taken = rng.binomial(whole.astype(np.int64), fraction) + fraction * (block.data - whole)
    return as_csr(with_values(block, taken.astype(np.float32)))
