import numpy as np
import pytest

from nsf._core.analysis.domains import windows
from nsf._core.space import geometry


@pytest.fixture
def locations():
    """Sections of many points, none, one and three. Some of the many are observed twice."""
    coords = np.random.default_rng(0).random((904, 2))
    coords[:100] = coords[100:200]
    return geometry.locate(coords, np.repeat([0, 2, 3], [900, 1, 3]), 4)


@pytest.mark.parametrize("n_steps", [1, 3])
def test_steps_on_windows_are_steps_on_the_whole(locations, n_steps, monkeypatch):
    monkeypatch.setattr(windows, "_SIZE", 50)
    values, found = np.random.default_rng(1).random(804), np.full(804, np.nan)

    def walk(window):
        assert len(window.rows) < 500
        found[window.rows[window.inner]] = (power(window.graph) @ values[window.rows])[window.inner]

    def power(graph):
        return np.linalg.matrix_power(graph.toarray(), n_steps)

    windows.each(walk, locations, n_steps)
    np.testing.assert_allclose(found, power(locations.graph) @ values, 1e-5)
