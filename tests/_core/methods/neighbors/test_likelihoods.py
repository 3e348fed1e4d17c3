from functools import partial

import numpy as np
import pytest
from helpers import dataset, tiny
from scipy import stats

from nsf._adata.inputs import models
from nsf._core.methods import start
from nsf._core.methods.neighbors.likelihoods import _SHAPE, _sure_counts
from nsf._core.methods.neighbors.solver import NeighborsSolver
from nsf._core.runtime.lanes import padded
from nsf.methods import Neighbors


@pytest.mark.parametrize(("name", "likelihood"), [("nsfh", "poisson"), ("nsfh", "nb"), ("rsf", "gaussian")])
@pytest.mark.parametrize("n_rounds", [0, 1])
def test_swapped_factors_take_the_same_step_in_their_new_places(name, likelihood, n_rounds):
    def step(swap):
        model = models.model(name, 4, likelihood, 2)
        solver = NeighborsSolver(dataset(tiny()), model, Neighbors(), None, partial(start.usual, model, 4, 0, None))
        for _ in range(n_rounds):
            solver.advance()
        order, genes, posterior = np.arange(8), solver.likelihood, solver.result().posterior
        loadings, observations = genes.loadings.copy(), next(solver.crew.map(lambda shard: shard.observations))
        if swap:
            order[[0, 3]] = 3, 0
            genes.swap_factors(0, 3)
            observations = observations.swapped(0, 3)
            np.testing.assert_array_equal(genes.loadings, loadings[:, order[:4]])
        mean, variance = (padded(array).take(order, 1) for array in (posterior.mean, posterior.variance))
        observations, sums = observations.passed(mean, variance, genes.request, refresh=False)
        reply, value = genes.update(sums, 0.9)
        return observations.sites(mean, variance, reply).stiffness[:, order[:4]], genes.loadings[:, order[:4]], value

    for swapped, plain in zip(step(True), step(False), strict=True):
        np.testing.assert_allclose(swapped, plain, rtol=1e-4)


def test_counts_are_divided_by_the_geometric_means_of_a_dirichlet():
    counts = np.array([[0.0, 0.4, 3.0, 50.0], [900.0, 300.0, 600.0, 200.0]])
    draws = [np.random.default_rng(0).dirichlet(row + _SHAPE, 400_000) for row in counts]
    typical = np.exp(np.log(draws).mean(1))
    expected = typical / typical.sum(1, keepdims=True) * counts.sum(1, keepdims=True)
    np.testing.assert_allclose(_sure_counts(counts)[0], expected, rtol=0.03)


def test_the_elbo_gets_the_evidence_of_a_dirichlet_multinomial():
    counts = np.array([0, 1, 3, 50])
    (sure,), gain = _sure_counts(counts[None] * 1.0)
    plain = stats.multinomial.logpmf(counts, 54, sure / 54)
    assert plain + gain == pytest.approx(stats.dirichlet_multinomial.logpmf(counts, [_SHAPE] * 4, 54))
