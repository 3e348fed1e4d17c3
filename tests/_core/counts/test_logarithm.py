import numpy as np

from nsf._core.counts.logarithm import exp, log, log1p

VALUES = np.concatenate([np.geomspace(1e-30, 1e30, 2001), np.linspace(0.3, 3, 2001)]).astype(np.float32)


def test_log():
    np.testing.assert_allclose([log(x) for x in VALUES], np.log(VALUES, dtype=np.float64), rtol=4e-7)


def test_log1p_keeps_the_digits_of_small_values():
    np.testing.assert_allclose([log1p(x) for x in VALUES], np.log1p(VALUES, dtype=np.float64), rtol=5e-7)
    assert log1p(np.float32(0)) == 0


def test_log1p_does_not_hide_a_divergence():
    assert np.isnan([log1p(x) for x in np.float32([np.inf, np.nan, -np.nan])]).all()


def test_exp():
    values = np.linspace(-80, 80, 4001, dtype=np.float32)
    np.testing.assert_allclose([exp(x) for x in values], np.exp(values, dtype=np.float64), rtol=1e-5)
    assert np.isnan(exp(np.float32(np.nan))) and 0 < exp(np.float32(-500)) < 1e-37 < 1e37 < exp(np.float32(500))
