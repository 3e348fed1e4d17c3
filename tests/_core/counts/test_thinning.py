import numpy as np
import pytest
import scipy.sparse as sp
from helpers import small
from scipy import stats

from nsf._core.counts.thinning import thinned


def test_a_share_is_taken_and_the_rest_is_left():
    counts = small().X
    counts[0, :3] = 0.5, 2.25, 7.5
    block = sp.csr_array(counts)
    taken = thinned(block, 0.3, np.random.default_rng(0))
    np.testing.assert_array_equal(block.toarray(), counts)
    assert 0.29 < taken.sum() / counts.sum() < 0.31 and min(taken.data.min(), (block - taken).data.min()) > 0
    np.testing.assert_allclose(taken[[0], :3].toarray()[0] % 1, [0.15, 0.075, 0.15], atol=1e-6)


@pytest.mark.parametrize("count", [1, 7, 32, 33, 500])
def test_what_is_taken_is_binomial(count):
    taken = thinned(sp.csr_array(np.full((400, 500), np.float32(count))), 0.9, np.random.default_rng(0)).toarray()
    shares = np.bincount(taken.ravel().astype(int), minlength=count + 1).cumsum() / taken.size
    np.testing.assert_allclose(shares, stats.binom.cdf(np.arange(count + 1), count, 0.9), atol=0.004)
