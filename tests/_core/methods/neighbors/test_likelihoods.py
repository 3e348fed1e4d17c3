import numpy as np
import pytest
from helpers import dataset, tiny

from nsf._adata import models
from nsf._core.methods.neighbors.solver import NeighborsSolver
from nsf.methods import Neighbors


@pytest.mark.parametrize(("name", "likelihood"), [("nsfh", "poisson"), ("nsfh", "nb"), ("rsf", "gaussian")])
@pytest.mark.parametrize("n_rounds", [0, 1])
def test_swapped_factors_take_the_same_step_in_their_new_places(name, likelihood, n_rounds):
    def step(swap):
        solver = NeighborsSolver(dataset(tiny()), models.model(name, 4, likelihood), Neighbors(), 0, None)
        for _ in range(n_rounds):
            solver.advance()
        order, loadings = np.arange(8), solver.likelihood.loadings.copy()
        if swap:
            order[[0, 3]] = 3, 0
            solver.likelihood.swap_factors(0, 3)
            np.testing.assert_array_equal(solver.likelihood.loadings, loadings[:, order[:4]])
        mean, variance = (array.take(order, 1) for array in (solver.mean, solver.variance))
        sites, value = solver.likelihood.step(mean, variance, 0.9, refresh=False)
        return sites.stiffness[:, order], solver.likelihood.loadings[:, order[:4]], value

    for swapped, plain in zip(step(True), step(False), strict=True):
        np.testing.assert_allclose(swapped, plain, rtol=1e-4)
