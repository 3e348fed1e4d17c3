"""The nearest-neighbor Gaussian process against dense algebra."""

import numpy as np
import pytest
from helpers import KERNELS, sklearn_kernel
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from nsf._core.methods.neighbors.field import KrigingField
from nsf._core.methods.neighbors.graph import build
from nsf._core.methods.neighbors.patches import log_evidence
from nsf._core.methods.neighbors.precision import Precision, conjugate_gradients
from nsf._core.runtime.lanes import BYTE_STEP, padded, width_for
from nsf._core.space.field import Trend
from nsf._core.space.geometry import Frame

SCALES, NUGGET, AMPLITUDE = np.linspace(0.5, 4, 8), np.full(8, 0.05), np.full(8, 1.5)


def covariance(name, points, scale):
    return 1.5**2 * (0.95 * sklearn_kernel(name, scale)(points) + 0.05 * np.eye(len(points)))


def setting(name, n, n_neighbors, n_dimensions=2):
    rng = np.random.default_rng(0)
    graph = build(rng.random((n, n_dimensions)) * n ** (1 / n_dimensions), [np.arange(n)], n_neighbors)
    prior = Precision.of_kernel(graph, name, SCALES, NUGGET).with_amplitude(AMPLITUDE)
    d, h = rng.gamma(2, size=(n, 8)).astype(np.float32), rng.standard_normal((n, 8), np.float32)
    return prior, d, h, [covariance(name, graph.points, scale) for scale in SCALES]


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("n_dimensions", [1, 2, 3])
def test_exact_when_every_earlier_location_is_a_parent(name, n_dimensions):
    prior, d, h, covariances = setting(name, 30, 29, n_dimensions)
    posterior = prior.plus_diagonal(d, prior.graph.slots())
    for lane, k in enumerate(covariances):
        precision = np.linalg.inv(k) + np.diag(d[:, lane])
        np.testing.assert_allclose((prior @ h)[:, lane], np.linalg.solve(k, h[:, lane]), rtol=1e-3, atol=2e-3)
        np.testing.assert_allclose(posterior.solve(h)[:, lane], np.linalg.solve(precision, h[:, lane]), atol=1e-4)
        assert posterior.log_ratios(prior)[:, lane].sum() == pytest.approx(
            np.linalg.slogdet(precision @ k)[1], rel=1e-4
        )
        noise = np.diag(1 / d[:, lane].astype(float))
        marginal = multivariate_normal(cov=k + noise).logpdf(h[:, lane] / d[:, lane])
        constant = multivariate_normal(cov=noise).logpdf(np.zeros(30))
        assert log_evidence(prior, d, h, prior.graph.slots())[lane] == pytest.approx(marginal - constant, rel=1e-4)


def test_ten_parents_come_close():
    prior, d, h, covariances = setting("matern32", 600, 10)
    posterior = prior.plus_diagonal(d, prior.graph.slots())
    mean, variance = conjugate_gradients(prior, d, h.copy(), posterior.solve, 6), posterior.variances()
    for lane, k in enumerate(covariances):
        exact = np.linalg.inv(np.linalg.inv(k) + np.diag(d[:, lane]))
        assert np.corrcoef(mean[:, lane], exact @ h[:, lane])[0, 1] > 0.995
        assert np.quantile(np.abs(variance[:, lane] / np.diag(exact) - 1), 0.95) < 0.25


def test_parents_are_the_nearest_earlier_locations_of_their_part():
    points = np.random.default_rng(0).random((700, 2)) * 26
    graph = build(points, [np.arange(400), np.arange(400, 700)], 10)
    assert sorted(graph.order) == list(range(700))
    distances = cdist(graph.points, graph.points)
    for i in range(700):
        first = 0 if i < 400 else 400
        assert set(graph.parents[i, : graph.sizes[i]]) == set(first + np.argsort(distances[i, first:i])[:10])


def test_kriging_equals_dense_conditioning():
    rng = np.random.default_rng(0)
    points, values = np.round(rng.random((25, 2)) * 5 * 256) / 256, rng.normal(size=(20, 1))
    trend = Trend(np.zeros((1, 2, 2)), np.zeros((1, 3, 1)))
    parameters = np.array([[2.0], [1.5], [0.05]])
    field = KrigingField(
        Frame(np.zeros((1, 2)), 1.0), trend, points[:20], np.array([0, 20]), "matern32", *parameters, values, 0 * values
    )
    k = covariance("matern32", points, 2.0)
    weights = np.linalg.solve(k[:20, :20], k[:20, 20:])
    mean, variance = field.at(points[20:], 0)
    np.testing.assert_allclose(mean, weights.T @ values, atol=1e-4)
    np.testing.assert_allclose(variance[:, 0], np.diag(k[20:, 20:] - k[20:, :20] @ weights), atol=1e-4)


def test_slots_find_each_parent_among_the_parents_of_a_later_one():
    graph = setting("matern32", 200, 6)[0].graph
    parents = [list(row[:size]) for row, size in zip(graph.parents, graph.sizes, strict=True)]
    for own, slots in zip(parents, graph.slots(), strict=True):
        pairs = [(j, parents[k]) for rank, k in enumerate(own) for j in own[:rank]]
        assert list(slots[: len(pairs)]) == [theirs.index(j) if j in theirs else -1 for j, theirs in pairs]


@pytest.mark.parametrize("n_lanes", [1, 8, 11, 16])
def test_rounded_weights_in_any_number_of_lanes_come_close_to_dense_algebra(n_lanes):
    graph, scales = setting("matern32", 12, 11)[0].graph, np.linspace(0.5, 2, width_for(n_lanes))
    prior = Precision.of_kernel(graph, "matern32", scales, 0.05 + 0 * scales).with_amplitude(1.5 + 0 * scales)
    prior = prior.packed(n_lanes, coarse=False).unpacked()
    x = padded(np.random.default_rng(0).normal(size=(12, n_lanes)))
    product, solved = prior @ x, prior.plus_diagonal(padded(np.ones((12, n_lanes))), graph.slots()).solve(x)
    assert not product[:, n_lanes:].any() and not solved[:, n_lanes:].any()
    for lane in range(n_lanes):
        precision = np.linalg.inv(covariance("matern32", graph.points, scales[lane]))
        exact = precision @ x[:, lane], np.linalg.solve(precision + np.eye(12), x[:, lane])
        for found, expected in zip((product, solved), exact, strict=True):
            assert np.linalg.norm(found[:, lane] - expected) < 3e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("scale", [1e-3, 1, 100])
def test_the_rough_inverse_is_symmetric_and_leads_to_the_exact_solution(scale):
    prior, d, h, covariances = setting("matern32", 30, 29)
    d *= scale
    solve = prior.rough_inverse(d)
    np.testing.assert_allclose((d * solve(h)).sum(0), (h * solve(d)).sum(0), rtol=1e-3)
    for n_steps, tolerance in [(2, 0.3), (12, 2e-3)]:
        found = conjugate_gradients(prior, d, h.copy(), solve, n_steps)
        for lane, k in enumerate(covariances):
            exact = np.linalg.solve(np.linalg.inv(k) + np.diag(d[:, lane]), h[:, lane])
            assert np.linalg.norm(found[:, lane] - exact) < tolerance * np.linalg.norm(exact)


def test_the_square_is_that_of_dense_algebra():
    prior, d, h, covariances = setting("matern32", 70, 69)
    exact = [x @ np.linalg.solve(k, x) + own @ x**2 for k, own, x in zip(covariances, d.T, h.T, strict=True)]
    np.testing.assert_allclose(prior.square(padded(h), padded(d)), exact, rtol=1e-3)


def test_weights_of_one_byte_keep_their_sum_and_the_posterior():
    prior, d, h, _ = setting("matern32", 400, 10)
    coarse = prior.packed(8, coarse=True).unpacked()
    assert coarse.weights.itemsize == 1
    np.testing.assert_allclose(coarse.weights[:400].sum(1) * BYTE_STEP, prior.weights.sum(1), atol=0.51 * BYTE_STEP)
    found, exact = (each.plus_diagonal(d, prior.graph.slots()).solve(h) for each in (coarse, prior))
    assert (np.linalg.norm(found - exact, axis=0) < 0.03 * np.linalg.norm(exact, axis=0)).all()
