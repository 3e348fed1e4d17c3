import numpy as np
import pytest

from nsf._core.analysis.domains import mesh
from nsf._core.analysis.domains.mesh import Mesh
from nsf._core.space import geometry


@pytest.fixture
def locations():
    """Sections of many points, none, one and three. Some of the many are observed twice."""
    coords = np.random.default_rng(0).random((904, 2))
    coords[:100] = coords[100:200]
    return geometry.locate(coords, np.repeat([0, 2, 3], [900, 1, 3]), 4)


def test_it_agrees_with_the_locations(locations):
    lean, values = Mesh.of(locations), locations.points[locations.of_observation, :1] + np.arange(904)[:, None] % 30
    np.testing.assert_allclose(lean.graph.toarray(), locations.graph.toarray(), 1e-6)
    np.testing.assert_allclose(lean.average(values[:, 0]), locations.average(values)[:, 0])
    assert lean.morans_i(1e-60 * values[:, 0]) == pytest.approx(locations.morans_i(values)[0], 1e-5)
    assert lean.morans_i(np.ones(904)) == 0
    assert lean.graph.data.itemsize == lean.graph.indices.itemsize == 4


@pytest.mark.parametrize("n_steps", [1, 3])
def test_steps_on_tiles_are_steps_on_the_whole(locations, n_steps, monkeypatch):
    monkeypatch.setattr(mesh, "_TILE", 50)
    values, found = np.random.default_rng(1).random(804), np.full(804, np.nan)

    def walk(tile):
        assert len(tile.rows) < 500
        found[tile.rows[tile.inner]] = (power(tile.graph) @ values[tile.rows])[tile.inner]

    def power(graph):
        return np.linalg.matrix_power(graph.toarray(), n_steps)

    Mesh.of(locations).by_tiles(walk, n_steps)
    np.testing.assert_allclose(found, power(locations.graph) @ values, 1e-5)
