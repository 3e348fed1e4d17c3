import numpy as np
import pytest
import scipy.linalg
from sklearn.neighbors import kneighbors_graph

from nsf._core.space import geometry, moran


@pytest.fixture
def locations():
    """Sections of many points, none, one and three. Some of the many are observed twice."""
    coords = np.random.default_rng(0).random((904, 2))
    coords[:100] = coords[100:200]
    return geometry.locate(coords, np.repeat([0, 2, 3], [900, 1, 3]), 4)


def dense_graph(locations):
    return scipy.linalg.block_diag(kneighbors_graph(locations.points[:800], 6).toarray() / 6, 0, (1 - np.eye(3)) / 2)


def test_the_graph_is_that_of_scikit_learn_in_32_bits(locations, small_chunks):
    np.testing.assert_allclose(locations.graph.toarray(), dense_graph(locations), 1e-6)
    assert locations.graph.data.itemsize == locations.graph.indices.itemsize == 4


def test_morans_i_is_that_of_the_averages_at_any_scale(locations):
    values = locations.points[locations.of_observation, 0] + np.arange(904) % 30
    averages = np.array([values[locations.of_observation == point].mean() for point in range(804)])
    np.testing.assert_allclose(locations.average(values), averages)
    z = averages - averages.mean()
    found = moran.morans_i(locations.graph, np.column_stack([averages, 1e-60 * averages, np.ones(804)]))
    np.testing.assert_allclose(found, np.array([1, 1, 0]) * (z @ dense_graph(locations) @ z) / (z @ z), 1e-6)
