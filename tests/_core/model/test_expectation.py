import numpy as np

from nsf._core.model.expectation import Expectation


def test_every_sum_is_that_of_the_expected_counts():
    rng, batches = np.random.default_rng(0), np.arange(30) % 2
    activity, genes = rng.random((30, 3)), Expectation(rng.random((8, 3)), rng.random((2, 8)))
    parts = np.einsum("il,jl,ij->ijl", activity, genes.loadings, genes.effects[batches])
    by_batch = np.eye(2)[batches].T @ activity
    np.testing.assert_allclose(genes.counts(activity, batches), parts.sum(2))
    np.testing.assert_allclose(genes.counts(by_batch)[1], parts[1::2].sum((0, 2)))
    np.testing.assert_allclose(genes.in_batch(1) * activity[1], parts[1])
    np.testing.assert_allclose(genes.factor_exposure()[batches] * activity, parts.sum(1))
    np.testing.assert_allclose(genes.loading_exposure(by_batch) * genes.loadings, parts.sum(0))
