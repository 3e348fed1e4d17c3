import numpy as np
import pytest
from scipy.spatial.distance import cdist

from nsf._core.space import tiles
from nsf._core.space.geometry import locate

RNG = np.random.default_rng(0)
LAYOUTS = {
    "line": RNG.random((3000, 1)),
    "plane": RNG.random((3000, 2)),
    "volume": RNG.random((3000, 3)),
    "grid": np.column_stack(np.divmod(np.arange(3000.0), 50)),
    "shared": RNG.integers(25, size=(3000, 2)).astype(float),
}


def cut(coords, sections=None, most_rows=500, reach=20):
    sections = np.zeros(len(coords), int) if sections is None else sections
    return tiles.cut(locate(coords, sections, sections.max() + 1), most_rows, reach)


@pytest.mark.parametrize("name", LAYOUTS)
def test_tiles_share_out_the_rows_evenly_and_keep_a_location_together(name):
    coords = LAYOUTS[name]
    found = cut(coords)
    assert sorted(np.concatenate([tile.own for tile in found])) == list(range(3000))
    assert len(found) == 6 and all(400 <= len(tile.own) <= 600 for tile in found)
    assert sum(len(np.unique(coords[tile.own], axis=0)) for tile in found) == len(np.unique(coords, axis=0))


@pytest.mark.parametrize("name", ["line", "plane", "grid"])
def test_a_halo_holds_the_near_neighbors_of_its_tile_and_little_else(name):
    coords = LAYOUTS[name]
    for own, halo in cut(coords):
        distances = cdist(coords[own], coords)
        width, gaps = np.median(np.sort(distances)[:, 20]), distances.min(0)
        assert set(np.flatnonzero(gaps < 0.9 * width)) <= {*own, *halo}
        assert len(halo) and not set(own) & set(halo) and gaps[halo].max() < 2.5 * width


def test_a_halo_is_never_larger_than_its_tile():
    assert all(0 < len(halo) <= len(own) for own, halo in cut(LAYOUTS["volume"], reach=400))


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_order_of_the_rows_does_not_matter(name):
    coords, order = LAYOUTS[name], np.random.default_rng(1).permutation(3000)
    for plain, shuffled in zip(cut(coords), cut(coords[order]), strict=True):
        for left, right in zip(plain, shuffled, strict=True):
            np.testing.assert_allclose(coords[left], coords[order][right], atol=1e-6)  # closer ones are one location


def test_small_sections_are_joined_and_no_halo_leaves_its_section():
    sections = np.repeat([0, 1, 3, 4, 5], [200, 250, 2000, 300, 250])  # section 2 is empty
    found = cut(LAYOUTS["plane"], sections)
    assert [set(sections[tile.own]) for tile in found] == [{0, 1}, {3}, {3}, {3}, {3}, {4}, {5}]
    assert [set(sections[tile.halo]) for tile in found] == [set(), {3}, {3}, {3}, {3}, set(), set()]


def test_a_location_with_more_rows_than_a_tile_stays_whole():
    coords = np.repeat([[0.0, 0.0], [1.0, 0.0]], [2900, 100], axis=0)
    assert [len(tile.own) for tile in cut(coords)] == [2900, 100]
