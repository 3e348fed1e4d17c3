import numpy as np
from helpers import dataset, small

from nsf._core.methods.neighbors.hyperparameters import Hyperparameters, parameters
from nsf._core.model.definition import CELL_TYPE, FREE_NUGGET, RARE, SMOOTH, FactorPrior, Model


def first(spatial, **options):
    factors = tuple(FactorPrior(spatial, kernel) for kernel in (SMOOTH, FREE_NUGGET, CELL_TYPE, RARE))
    return Hyperparameters.first(dataset(small()), Model(factors, **options))


def test_each_kernel_goes_as_far_as_its_own_bounds():
    prior = first(spatial=True)
    for _ in range(30):
        prior = prior.with_scores(-100 * prior.trials().sum(1), 2)
    np.testing.assert_allclose(
        parameters(prior.kernels), [[0.5, 1.5, 1.5, 4], [0.3, 0.3, 2, 2], [1e-3, 1e-3, 0.3, 0.5]]
    )


def test_a_fixed_length_scale_is_not_tried():
    trials = first(spatial=True, length_scale=7.0).trials()
    assert len(trials) == 5 and np.allclose(np.exp(trials[:, 0]), 7)


def test_a_nonspatial_factor_keeps_to_the_bounds_of_its_amplitude():
    prior = first(spatial=False).with_moments(np.ones(4), 1 + np.array([0.5, 0, 0.5, 0.5]))
    np.testing.assert_allclose(prior.variances, [0.5, 0.09, 4, 4], rtol=1e-6)
