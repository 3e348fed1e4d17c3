"""The passes over the counts against direct formulas."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

from nsf._core.counts import blocks, summaries
from nsf._core.counts.allocation import allocate
from nsf._core.counts.negative_binomial import Tally, mix
from nsf._core.counts.summaries import poisson_deviance
from nsf._core.counts.variation import Variation
from nsf._core.runtime import threads
from nsf._core.runtime.lanes import padded


def problem(n_factors, n_genes=45):
    rng = np.random.default_rng(0)
    factors, loadings = rng.gamma(1, size=(700, n_factors)), rng.gamma(0.5, 1 / n_factors, size=(n_genes, n_factors))
    counts = rng.poisson(factors @ loadings.T)
    with threads.using(2):
        return counts, blocks.from_matrix(counts).select(), factors, loadings


@pytest.mark.parametrize("n_genes", [45, 900])  # a row is one piece, or several
@pytest.mark.parametrize("n_factors", [1, 16, 20, 33])
def test_allotment(n_factors, n_genes):
    y, counts, f, w = problem(n_factors, n_genes)
    allocated, rates = allocate(counts, padded(f), padded(w), squared=True), f @ w.T
    shares = f[:, None] * w / rates[..., None]
    np.testing.assert_allclose(allocated.by_observation[:, :n_factors], np.einsum("ij,ijl->il", y, shares), rtol=1e-5)
    np.testing.assert_allclose(allocated.by_gene[:, :n_factors], np.einsum("ij,ijl->jl", y, shares), rtol=1e-5)
    np.testing.assert_allclose(allocated.squared[:, :n_factors], np.einsum("ij,ijl->il", y, shares**2), rtol=1e-5)
    assert allocated.log_rate == pytest.approx((y * np.log(rates)).sum(), abs=0.01 * n_genes / 45)


def test_negative_binomial_likelihood_and_its_maximum():
    y, counts, f, w = problem(3)
    mean, shape, tally = f @ w.T, np.linspace(0.5, 30, 45), Tally.of(counts)

    def mixed(counts, shape):
        return mix(counts, padded(f), np.zeros(700, int), w, np.ones((1, 45)), shape)

    def exact(y, shape):
        return stats.nbinom.logpmf(y, shape, shape / (shape + mean)).sum(0)

    ours = tally.log_likelihood(shape) + mixed(counts, shape).log_likelihood + (y * np.log(mean) - gammaln(y + 1)).sum()
    assert ours == pytest.approx(exact(y, shape).sum(), rel=1e-5)

    y = np.random.default_rng(1).negative_binomial(1, 1 / (1 + mean))
    counts = blocks.from_matrix(y).select()
    for _ in range(60):
        shape = Tally.of(counts).next_shape(shape, mixed(counts, shape))
    gain = np.maximum(exact(y, shape * 1.05), exact(y, shape / 1.05)) - exact(y, shape)
    assert gain.max() < 1e-3  # for nearly empty genes the likelihood is flat


def test_deviance_is_twice_the_log_likelihood_ratio():
    y, _, f, w = problem(3)
    ratio = stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, f @ w.T)
    np.testing.assert_allclose(poisson_deviance(y, f @ w.T), 2 * ratio, atol=1e-9)


def test_selection_across_blocks():
    y, counts, _, _ = problem(3)
    rows, columns = np.arange(3, 700, 2), np.array([7, 2, 30])
    assert len(counts.parts) > 1
    np.testing.assert_array_equal(counts.select(rows, columns).load().toarray(), y[np.ix_(rows, columns)])


def test_clumping_tells_a_rare_marker_from_a_gene_with_more_counts():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.outer(rng.lognormal(0, 0.5, 20_000), [0.002, 0.05, *[1] * 40]))
    counts[:30, 0] += 3
    matrix = blocks.from_matrix(counts)
    sums = summaries.totals(matrix)
    variation = Variation.of(matrix, sums)
    deviance, clumping = variation.deviance(), variation.clumping()
    assert deviance[0] < deviance[1] and clumping[0] > 100 and clumping[1:].max() < 5
    rates = sums.by_observation * sums.by_gene[0] / counts.sum()
    expected, repeats = (rates - stats.poisson.sf(0, rates)).sum(), np.maximum(counts[:, 0] - 1, 0).sum()
    ratio = stats.poisson.logpmf(repeats, repeats) - stats.poisson.logpmf(repeats, expected)
    assert clumping[0] == pytest.approx(ratio, rel=0.01)
