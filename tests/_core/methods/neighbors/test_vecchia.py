"""The nearest-neighbor Gaussian process against dense algebra."""

import numpy as np
import pytest
from helpers import KERNELS, sklearn_kernel
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from nsf._core.methods.neighbors.field import KrigingField
from nsf._core.methods.neighbors.graph import build
from nsf._core.methods.neighbors.patches import log_evidence
from nsf._core.methods.neighbors.precision import Precision
from nsf._core.runtime.lanes import padded
from nsf._core.space.field import Trend
from nsf._core.space.geometry import Frame

SCALES, NUGGET, AMPLITUDE = np.tile(np.linspace(0.5, 4, 8), 2), np.full(16, 0.05), np.full(16, 1.5)


def covariance(name, points, scale):
    return 1.5**2 * (0.95 * sklearn_kernel(name, scale)(points) + 0.05 * np.eye(len(points)))


def setting(name, n, n_neighbors, n_dimensions=2):
    rng = np.random.default_rng(0)
    graph = build(rng.random((n, n_dimensions)) * n ** (1 / n_dimensions), [np.arange(n)], n_neighbors)
    prior = Precision.of_kernels(graph, name, SCALES, NUGGET)[0].with_amplitude(AMPLITUDE)
    d, h = (
        np.tile(a, 2) for a in (rng.gamma(2, size=(n, 8)).astype(np.float32), rng.standard_normal((n, 8), np.float32))
    )
    return prior, d, h, [covariance(name, graph.points, scale) for scale in SCALES]


def descended(prior, d, h, n_steps):
    """Toward (Q + diag d)⁻¹ h, as the solver steps."""
    mean = np.zeros_like(h)
    for _ in range(n_steps):
        mean += prior.descend(mean, d, step := h - d * mean)[1] * step
    return mean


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
    mean, variance = descended(prior, d, h, 30), posterior.variances()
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
    mean, variance = field.at(points[20:], 0, None)
    np.testing.assert_allclose(mean, weights.T @ values, atol=1e-4)
    np.testing.assert_allclose(variance[:, 0], np.diag(k[20:, 20:] - k[20:, :20] @ weights), atol=1e-4)


def test_slots_find_each_parent_among_the_parents_of_a_later_one():
    graph = setting("matern32", 200, 6)[0].graph
    parents = [list(row[:size]) for row, size in zip(graph.parents, graph.sizes, strict=True)]
    for own, slots in zip(parents, graph.slots(), strict=True):
        pairs = [(j, parents[k]) for rank, k in enumerate(own) for j in own[:rank]]
        assert list(slots[: len(pairs)]) == [theirs.index(j) if j in theirs else -1 for j, theirs in pairs]


def test_each_bundle_has_the_kernels_of_its_own_factors():
    graph, scales = setting("matern32", 12, 11)[0].graph, np.linspace(0.5, 2, 20)
    x = padded(np.random.default_rng(0).normal(size=(12, 16)))
    products = np.hstack([prior @ x for prior in Precision.of_kernels(graph, "matern32", scales, 0.05 + 0 * scales)])
    for factor, scale in enumerate(scales):
        exact = np.linalg.solve(covariance("matern32", graph.points, scale) / 1.5**2, x[:, factor % 16])
        np.testing.assert_allclose(products[:, factor], exact, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-3, 1, 100])
def test_steps_of_the_best_length_lead_to_the_exact_solution(scale):
    prior, d, h, covariances = setting("matern32", 30, 29)
    d *= scale
    first, last = (descended(prior, d, h, n_steps) for n_steps in (1, 60))
    for lane, k in enumerate(covariances):
        precision, right = np.linalg.inv(k) + np.diag(d[:, lane]), h[:, lane]
        assert first[:, lane] @ precision @ first[:, lane] == pytest.approx(first[:, lane] @ right, rel=1e-3)
        exact = np.linalg.solve(precision, right)
        assert np.linalg.norm(last[:, lane] - exact) < 5e-3 * np.linalg.norm(exact)


def test_the_square_and_the_products_of_two_owners_are_those_of_dense_algebra():
    prior, d, h, covariances = setting("matern32", 40, 39)
    design, owners = np.float32(np.column_stack([np.ones(40), prior.graph.points])), (d[:, 0] > 2, d[:, 0] <= 2)
    squares = prior.descend(h, d, h.copy())[0]
    (products,) = sum(prior.products(design, h, np.array([0, 40]), is_owned) for is_owned in owners)
    for lane, k in enumerate(covariances):
        assert squares[lane] == pytest.approx(h[:, lane] @ np.linalg.solve(k, h[:, lane]), rel=1e-3)
        exact = design.T @ np.linalg.solve(k, np.column_stack([design, h[:, lane]]))
        np.testing.assert_allclose(products[..., lane], exact, rtol=1e-3, atol=1e-2)
