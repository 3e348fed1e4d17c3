import numpy as np
import pytest

from nsf._core.selection import spectrum, strength
from nsf._core.selection.spectrum import Spectrum


@pytest.fixture
def programs():
    """Three factors, each with its own twenty genes."""
    return np.random.default_rng(0).gamma(0.5, 4, (800, 3)), np.repeat(np.eye(3), 20, axis=0) + 0.01


def noise(activity, loadings, rank, floor=0.5):
    return list(np.flatnonzero(strength.is_noise(activity, loadings, Spectrum(rank, True, np.ones(60)), floor)))


def test_strength_is_the_singular_value_of_the_pearson_residuals():
    rng = np.random.default_rng(0)
    activity = np.column_stack([np.full(800, 100.0), 3.0 * (rng.random(800) < 0.05)])
    loadings = rng.dirichlet(np.ones(60) * 5, 2).T
    mean = activity @ loadings.T
    expected = np.outer(mean.sum(1), mean.sum(0)) / mean.sum()
    singular = np.linalg.norm((mean - expected) / np.sqrt(expected), 2)
    found = strength.weakest_first(activity, loadings, None)[1]
    assert found[0] == pytest.approx(singular / spectrum.edge(800, 60), rel=0.05)


def test_one_of_two_twins_goes(programs):
    activity, loadings = programs
    assert noise(activity, loadings, 2) == []
    by_genes = np.column_stack([loadings, loadings[:, 0] * (np.arange(60) % 2)])
    by_genes[:, 0] -= by_genes[:, 3]
    assert noise(activity[:, [0, 1, 2, 0]], by_genes, 2) in ([0], [3])
    by_spots = np.column_stack([activity, activity[:, 0] * (np.arange(800) < 400)])
    by_spots[:, 0] -= by_spots[:, 3]
    assert noise(by_spots, loadings[:, [0, 1, 2, 0]], 2) in ([0], [3])


def test_one_genes_own_scatter_is_no_program(programs):
    activity, loadings = programs
    scatter = np.random.default_rng(1).gamma(0.5, 12, 800)
    assert noise(np.column_stack([activity, scatter]), np.column_stack([loadings, np.eye(60)[0]]), 2) == [3]


def test_the_spectrum_vouches_for_a_faint_program_but_not_for_a_faint_background(programs):
    activity, loadings = programs
    loadings = np.column_stack([loadings, np.tile([1, 0.01], 30)])
    rare = np.column_stack([activity, 5.0 * (np.arange(800) % 40 == 0)])
    assert 1 < strength.weakest_first(rare, loadings, np.ones(60))[1][0] < 2
    assert (noise(rare, loadings, 3), noise(rare, loadings, 2)) == ([], [3])
    assert noise(np.column_stack([activity, np.full(800, 0.3)]), loadings, 3) == [3]


def test_of_factors_that_are_all_noise_one_stays(programs):
    activity, loadings = programs
    assert len(noise(1 + 0.02 * activity, loadings, 2)) == 2
