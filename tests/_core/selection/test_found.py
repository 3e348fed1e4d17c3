from types import SimpleNamespace

import numpy as np
import pytest

from nsf._core.selection.found import Found


def test_a_factor_is_not_stable_for_keeping_to_its_sample():
    rng, samples = np.random.default_rng(0), np.repeat([0, 1], 100)
    pattern = rng.random(200)
    final, short = (np.column_stack([pattern, samples * (10 + rng.random(200))]) for _ in range(2))
    ones, rows = np.ones((5, 2)), np.arange(200)
    found = Found(ones, ones.T, ones, short[None], rows, rows, np.zeros(0), np.ones(5, bool))
    fit = SimpleNamespace(factors_at=lambda rows: final[rows])
    assert found.stability(fit, np.zeros(200, int)).min() > 0.99
    shared, private = found.stability(fit, samples)
    assert shared == pytest.approx(1) and private < 0.3
