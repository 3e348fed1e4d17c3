import numpy as np

from nsf._core.selection import consensus
from nsf._core.selection.consensus import ShortFit

PATTERNS = np.random.default_rng(0).gamma(1, 1, (500, 12))


def run(*columns):
    """Factor k has only gene k."""
    return ShortFit(PATTERNS[:, columns], np.eye(12)[:, columns], np.ones((1, 12)))


def test_what_most_runs_have_is_kept_and_twins_add_up():
    runs = [run(0, 1, 2), run(1, 0, 3), run(4, 1, 0), run(0, 1, 2)]
    runs[1] = ShortFit(PATTERNS[:, [1, 0, 0]], np.eye(12)[:, [1, 0, 0]] * [1, 0.5, 0.5], np.ones((1, 12)))
    agreed = consensus.agreed(runs)
    order = agreed.loadings.argmax(0)
    assert sorted(order) == [0, 1]
    np.testing.assert_allclose(agreed.loadings, np.eye(12)[:, order])
    np.testing.assert_allclose(agreed.factors, PATTERNS[:, order])
    assert consensus.agreed(runs, 3).loadings.argmax(0)[2] == 2


def test_a_number_is_met_though_the_runs_have_fewer_patterns():
    assert consensus.agreed([run(0, 0, 1), run(0, 1, 1)], 3).n_factors == 3
