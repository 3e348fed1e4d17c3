import numpy as np
import pytest

from nsf._core.analysis.domains import smoothing
from nsf._core.space import geometry


@pytest.fixture
def locations():
    """A section of 600 points, and one of a single point."""
    return geometry.locate(np.random.default_rng(0).random((601, 2)), np.arange(601) // 600, 2)


def wave(locations, noise):
    values = np.sin(locations.points[:, :1] / 10) + np.random.default_rng(1).normal(0, noise, (601, 3))
    return values - values.mean(0)


def test_rounds_are_powers_of_the_mean_over_a_point_and_its_neighbors(locations):
    step = (locations.graph.toarray() > 0) + np.eye(601)
    values, step = wave(locations, 1), step / step.sum(1, keepdims=True)
    expected = np.linalg.matrix_power(step, 3) @ values
    graph = (locations.graph > 0) / 6  # in float64, as the dense matrix is
    np.testing.assert_allclose(smoothing.averaged(values, graph, 3), expected, atol=1e-12)


def test_more_noise_gets_more_rounds(locations):
    rounds = [
        smoothing.cross_validate(wave(locations, noise), locations.graph, np.random.default_rng(0))[0]
        for noise in (0, 0.7, 3)
    ]
    assert rounds[0] == 1 < rounds[1] < rounds[2]


def test_held_out_values_have_no_part_in_their_fold(locations):
    values = wave(locations, 0)
    folds = list(smoothing.cross_validate(values, locations.graph, np.random.default_rng(0))[1])
    assert (sum(fold.held_out.astype(int) for fold in folds) == 1).all()
    values[np.flatnonzero(folds[0].held_out)[0]] += 0.01
    _, changed = smoothing.cross_validate(values, locations.graph, np.random.default_rng(0))
    assert [np.array_equal(a.averages, b.averages) for a, b in zip(folds, changed, strict=True)] == [True] + [False] * 4
