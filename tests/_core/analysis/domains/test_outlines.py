import numpy as np
import pytest
import shapely

from nsf._core.analysis.domains.outlines import outlines

GRID = np.indices((60, 60)).reshape(2, -1).T.astype(float)
SCATTERED = np.random.default_rng(0).random((6000, 2)) * 60
PLACES = {
    "grid": GRID,
    "scattered": SCATTERED,
    "far and fine": 1e6 + GRID / 100,
    "with a stray": np.vstack([SCATTERED, [1e7, -1e7]]),
    "in a row": GRID[:60],
    "two": GRID[:2],
}


@pytest.mark.parametrize("name", PLACES)
@pytest.mark.parametrize("is_noise", [False, True])
def test_each_point_is_in_its_own_outline_alone(name, is_noise):
    coords = PLACES[name]
    ranks = coords.argsort(0).argsort(0) / len(coords)
    labels = (
        np.random.default_rng(0).integers(-1, 3, len(coords))
        if is_noise
        else (np.hypot(*ranks.T - 0.5) * 5).astype(int)
    )
    found = outlines(coords, labels)
    assert set(found) == set(labels) - {-1}
    for label, shape in found.items():
        assert shape.is_valid
        np.testing.assert_array_equal(shapely.contains_xy(shape, coords), labels == label)


@pytest.mark.parametrize("coords", [GRID + 0.5, SCATTERED])
def test_areas_are_those_of_the_regions_and_a_hole_stays_open(coords):
    radii = np.hypot(*coords.T - 30)
    found = outlines(coords[radii > 8], (radii > 20)[radii > 8].astype(int))
    assert found[0].area == pytest.approx(np.pi * (20**2 - 8**2), rel=0.05)
    assert found[1].area == pytest.approx(60**2 - np.pi * 20**2, rel=0.08)
    assert [len(shape.geoms) for shape in found.values()] == [1, 1] and not shapely.contains_xy(found[0], 30, 30)
    assert found[0].intersection(found[1]).area < 1e-9
