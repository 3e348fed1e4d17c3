import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import from_block
from nsf._core.model.dataset import Dataset
from nsf._core.model.postprocess import normalized
from nsf._core.reference import platform

PROFILES = normalized(0.1 + (np.arange(200)[:, None] % 4 == np.arange(4)), 0)


def nmf_of(counts, profiles, weights):
    codes = np.zeros(len(counts), np.int32)
    data = Dataset(from_block(sp.csr_array(counts * weights)), np.ones(len(counts)), None, codes, codes)
    return platform.fitted(data, np.hsplit(profiles, 4), np.zeros((len(weights), 0)), weights)


def fitted(true, shares, weights=None):
    """The loadings without their weights, and the shares."""
    weights = np.ones(len(true)) if weights is None else weights
    nmf = nmf_of(np.random.default_rng(0).poisson(3000 * shares @ true.T), PROFILES, weights)
    loadings = nmf.genes.loadings / weights[:, None]
    return normalized(loadings, 0), normalized(nmf.factors * loadings.sum(0), 1)


def test_the_effects_of_another_platform_are_recovered_whatever_the_weights():
    rng = np.random.default_rng(0)
    true = normalized(PROFILES * rng.lognormal(0, 0.8, (200, 1)), 0)
    found, _ = fitted(true, np.eye(4)[rng.integers(4, size=600)], rng.uniform(0.5, 2, 200))
    assert np.abs(PROFILES - true).sum(0).min() > 0.5
    assert np.abs(found - true).sum(0).max() < 0.08


def test_an_uneven_composition_is_not_taken_for_a_platform():
    shares = np.random.default_rng(0).dirichlet([60, 25, 10, 5], 300)
    np.testing.assert_allclose(fitted(PROFILES, shares)[1].mean(0), [0.6, 0.25, 0.1, 0.05], atol=0.02)


def test_on_few_genes_all_types_share_a_genes_effect():
    rng = np.random.default_rng(0)
    true = PROFILES[:12] * rng.lognormal(0, 0.8, (12, 4))
    counts = rng.poisson(3000 * true.T[rng.integers(4, size=200)])
    found = nmf_of(counts, PROFILES[:12], np.ones(12)).genes.loadings
    effects = found / PROFILES[:12]
    np.testing.assert_allclose(effects / effects[:, :1], 1, rtol=1e-5)
