import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path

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


def test_a_part_of_a_round_lies_between_two_whole_ones(locations):
    values = wave(locations, 1)
    two, part, three = (smoothing.averaged(values, locations.graph, rounds) for rounds in (2, 2.25, 3))
    np.testing.assert_allclose(part, 0.75 * two + 0.25 * three, atol=1e-12)


def test_the_share_of_signal_is_found_beside_pure_noise_and_after_a_rotation():
    rng = np.random.default_rng(0)
    locations = geometry.locate(rng.random((20_000, 2)), np.zeros(20_000, int), 1)
    values = rng.normal(size=(20_000, 4))
    values[:, 0] += 6**0.5 * np.sin(locations.points[:, 0] / 20)
    values = (values - values.mean(0)) @ np.linalg.qr(rng.normal(size=(4, 4)))[0]
    assert smoothing.signal_share(values, locations.graph) == pytest.approx(3 / 4, abs=0.02)
    assert smoothing.signal_share(0 * values, locations.graph) == 0


@pytest.mark.parametrize(("most_rows", "step"), [(1000, 1), (250, 3)])
def test_persistence_is_the_covariance_at_a_distance_of_three_in_the_graph(locations, monkeypatch, most_rows, step):
    monkeypatch.setattr(smoothing, "LARGE", smoothing.LARGE._replace(rows=most_rows))
    values = wave(locations, 1)
    products, steps = (values @ values.T)[::step], shortest_path(locations.graph, unweighted=True)[::step]
    pairs = [(row[far == 3].mean(), row[far == 1].mean()) for row, far in zip(products, steps, strict=True) if 3 in far]
    far, near = np.sum(pairs, axis=0)
    assert 0 < far < near and smoothing.persistence(values, locations.graph) == pytest.approx(far / near, rel=1e-5)


def test_more_noise_gets_more_rounds_up_to_a_limit():
    rng = np.random.default_rng(0)
    locations = geometry.locate(rng.random((20_000, 2)), np.zeros(20_000, int), 1)
    signal, noise = np.sin(locations.points[:, :1] / 20), rng.normal(size=(20_000, 1))
    rounds = [smoothing.rounds_for(signal + level * noise, locations.graph) for level in (0, 0.3, 0.7, 2)]
    assert rounds[0] < 0.01 < rounds[1] < rounds[2] < rounds[3] == 60
    assert smoothing.rounds_for(0 * noise, locations.graph) == 0


@pytest.mark.parametrize("rounds", [0, 2.5])
def test_held_out_values_have_no_part_in_the_averages(locations, rounds):
    held_out = np.arange(601) % 7 == 1
    values = np.where(held_out, 100.0, 3.0)[:, None]
    np.testing.assert_allclose(smoothing.averaged_without(held_out, values, locations.graph, rounds), 3)
