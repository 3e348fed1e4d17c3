"""The pass over all entries against dense algebra in float64."""

import numpy as np
import pytest

from nsf._core.counts import blocks
from nsf._core.counts.negative_binomial import SHAPE_RANGE, mix
from nsf._core.runtime import threads
from nsf._core.runtime.lanes import padded


def problem(n_rows, n_genes, n_factors, depth=1.0, n_batches=3):
    rng = np.random.default_rng(0)
    activity, loadings = rng.gamma(1, size=(n_rows, n_factors)), rng.gamma(0.5, depth / n_factors, (n_genes, n_factors))
    batches, effects = rng.integers(n_batches, size=n_rows), rng.gamma(5, 0.2, (n_batches, n_genes))
    shape = rng.permutation(np.geomspace(*SHAPE_RANGE, n_genes))
    y = rng.negative_binomial(shape, shape / (shape + activity @ loadings.T * effects[batches]))
    return y, (padded(activity, fill=1), batches, loadings, effects, shape)


@pytest.mark.parametrize("depth", [1e-4, 1, 1e4])
@pytest.mark.parametrize(
    ("n_rows", "n_genes", "n_factors", "n_batches"),
    [(1, 1, 1, 1), (3, 2, 2, 2), (513, 45, 1, 3), (700, 248, 20, 1), (300, 603, 96, 3), (70, 5001, 12, 2)],
)
def test_sums(n_rows, n_genes, n_factors, n_batches, depth):
    y, arguments = problem(n_rows, n_genes, n_factors, depth, n_batches)
    mixed = mix(blocks.from_matrix(y).select(), *arguments)

    activity, batches, loadings, effects, shape = arguments
    activity = activity[:, :n_factors].astype(np.float64)
    mean = activity @ loadings.T * effects[batches]
    multiplier, logs = (y + shape) / (mean + shape), np.log1p(mean / shape)
    weights = effects[batches] * multiplier
    np.testing.assert_allclose(mixed.by_observation, padded(weights @ loadings), rtol=1e-5)
    np.testing.assert_allclose(mixed.by_gene, padded(weights.T @ activity), rtol=1e-5)
    assert mixed.log_likelihood == pytest.approx(-((y + shape) * logs).sum(), rel=1e-6)
    np.testing.assert_allclose(mixed.information, ((mean / (mean + shape)) ** 2).sum(0) / 2, rtol=1e-5, atol=1e-30)
    size_of_terms = ((y + mean) / (mean + shape) + logs).sum(0)  # they nearly cancel
    np.testing.assert_array_less(abs(mixed.slope - (1 - multiplier - logs).sum(0)), 1e-5 * size_of_terms)


@pytest.mark.parametrize(("n_genes", "n_factors"), [(45, 1), (45, 12), (603, 12), (2500, 3)])
def test_sums_do_not_depend_on_the_cut(n_genes, n_factors):
    y, arguments = problem(3 * blocks.TILE + 1, n_genes, n_factors)
    results = []
    for n_jobs in (1, 2, 4):
        with threads.using(n_jobs):
            counts = blocks.from_matrix(y).select()
            assert len(counts.parts) == n_jobs
            results.append(mix(counts, *arguments))
    for other in results[1:]:
        for ours, theirs in zip(other, results[0], strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-12)
