import numpy as np
import pytest
from helpers import KERNELS, sklearn_kernel

from nsf._core.space.kernels import correlation


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_equal_scikit_learn(name):
    points = np.random.default_rng(0).random((9, 2))
    np.testing.assert_allclose(correlation(name, points, points, 0.3), sklearn_kernel(name, 0.3)(points))
