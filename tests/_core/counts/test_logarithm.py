import numba
import numpy as np

from nsf._core.counts import logarithm
from nsf._core.runtime.lanes import WIDTH, load, padded, store

VALUES = np.concatenate([np.geomspace(1e-30, 1e30, 2001), np.linspace(0.3, 3, 2001)]).astype(np.float32)


log1p = numba.njit(lambda x: logarithm.log1p(x))


def by_vectors(function, values):
    @numba.njit
    def loop(x):
        for at in range(0, len(x), WIDTH):
            store(x, at, function(load(x, at)))

    loop(result := padded(values, 1))
    return result[: len(values)]


def test_log():
    np.testing.assert_allclose(by_vectors(logarithm.log, VALUES), np.log(VALUES, dtype=np.float64), rtol=4e-7)


def test_log1p_keeps_the_digits_of_small_values():
    np.testing.assert_allclose([log1p(x) for x in VALUES], np.log1p(VALUES, dtype=np.float64), rtol=5e-7)
    assert log1p(np.float32(0)) == 0


def test_log1p_does_not_hide_a_divergence():
    assert np.isnan([log1p(x) for x in np.float32([np.inf, np.nan, -np.nan])]).all()


def test_exp():
    values = np.linspace(-80, 80, 4001, dtype=np.float32)
    found = by_vectors(logarithm.exp, np.append(values, [np.nan, -500, 500]))
    np.testing.assert_allclose(found[:-3], np.exp(values, dtype=np.float64), rtol=1e-5)
    assert np.isnan(found[-3]) and 0 < found[-2] < 1e-37 < 1e37 < found[-1] < np.inf
