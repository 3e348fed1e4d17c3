import numpy as np
from sklearn.linear_model import LinearRegression

from nsf._core.analysis.domains.batches import Batches
from nsf._core.space import geometry


def test_damping_is_the_regression_of_the_values_within_batches_on_the_values():
    rng = np.random.default_rng(0)
    codes = rng.integers(3, size=500)
    values = rng.normal(size=(500, 4)) + rng.normal(0, 3, (3, 4))[codes]
    values[:, 3] = 0  # as a factor that is constant
    values -= values.mean(0)
    within = values - np.array([values[codes == code].mean(0) for code in range(3)])[codes]
    expected = LinearRegression().fit(values, within).predict(values)
    Batches(codes).damp(values)
    np.testing.assert_allclose(values, expected, atol=1e-10)


def test_a_shared_location_has_one_batch_in_any_order_and_the_numbers_have_no_gaps():
    coords, batches = np.array([[0.0, 0], [1, 0], [1, 0], [2, 0]]), np.array([2, 5, 2, 7])
    for rows in np.arange(4), np.arange(4)[::-1]:
        locations = geometry.locate(coords[rows], np.zeros(4, int), 1)
        assert list(Batches.at(locations, batches[rows]).codes) == [0, 1, 2]
