import numpy as np
import pytest
from helpers import dataset, on_a_grid, sample_of
from scipy.ndimage import gaussian_filter

from nsf._core.model.expectation import Expectation
from nsf._core.selection import spatiality

SIDE = 60


def smooth(rng):
    field = gaussian_filter(rng.normal(size=(SIDE, SIDE)), 3).ravel()
    return (field - field.mean()) / field.std()


def measure(factors, level=1.0, obs=None, **options):
    loadings = level * (np.repeat(np.eye(factors.shape[1]), 10, axis=0) + 0.02)
    adata = on_a_grid(factors @ loadings.T)
    adata.obs = adata.obs.assign(**obs or {})
    data = dataset(adata, **options)
    effects = np.ones((1, len(loadings)))
    return spatiality.measure(sample_of(data), Expectation(loadings, effects), np.random.default_rng(0))


@pytest.mark.parametrize("level", [0.4, 10])
def test_the_share_is_that_of_the_variance_whatever_the_depth(level):
    rng, shares = np.random.default_rng(0), np.array([0, 0.3, 0.6, 1])
    mixed = [np.sqrt(s) * smooth(rng) + np.sqrt(1 - s) * rng.normal(size=SIDE**2) for s in shares]
    found = measure(np.maximum(1 + 0.4 * np.array(mixed).T, 0.01), level)
    np.testing.assert_allclose(found.share, shares, atol=0.12)
    assert found.share[0] == 0 and found.ceiling[0] < 0.2 and (found.ceiling >= found.share).all()


def test_two_bright_neighbors_are_no_pattern():
    factors = np.random.default_rng(0).gamma(2, 0.5, (SIDE**2, 2))
    factors[1000:1002, 0] = 300
    assert not measure(factors, left_out=np.zeros(SIDE**2, bool)).share.any()


def test_being_crowded_out_is_no_pattern():
    rng = np.random.default_rng(0)
    factors = np.column_stack([np.exp(smooth(rng)), rng.gamma(8, 1 / 8, SIDE**2)])
    share = measure(factors, 3, size_factors="auto").share
    assert share[0] > 0.7 and share[1] == 0


def test_a_difference_between_sections_is_no_pattern():
    section = np.arange(SIDE**2) < SIDE**2 / 2
    factors = np.random.default_rng(0).gamma(8, 1 / 8, (SIDE**2, 2)) + np.outer(section, [2, 0])
    assert measure(factors).share[0] > 0.7
    assert not measure(factors, obs={"section": section}, library_key="section").share.any()
