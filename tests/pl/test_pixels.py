import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import fit, two_sections
from matplotlib.colors import to_rgba_array
from scipy import stats

import nsf
from nsf.pl import _tissue
from nsf.pl._mosaic import Mosaic
from nsf.pl._tissue import Tissue


def section(coords, size=1.0):
    return Tissue(None, np.arange(len(coords)), coords, size)


def drawn(coords, values, labels=None, size=1.0, inches=2):
    """The image, with NaN where it is empty, and the edges of its rows and columns."""
    _, ax = plt.subplots(figsize=(inches, inches))
    artist = section(coords, size).draw(ax, values, labels)
    image, (left, right, bottom, top) = np.ma.filled(artist.get_array(), np.nan), artist.get_extent()
    assert ax.yaxis_inverted() and artist.origin == "upper"
    return image, [np.linspace(top, bottom, image.shape[0] + 1), np.linspace(left, right, image.shape[1] + 1)]


def lattice(width, height):
    return np.indices((width, height)).reshape(2, -1).T.astype(float)


@pytest.fixture
def cells():
    return np.random.default_rng(0).random((70_000, 2)) * [300, 100] + [-40, 1000]


def test_a_pixel_is_the_mean_of_its_cells(cells):
    values = np.random.default_rng(1).random(len(cells))
    with plt.rc_context({"image.origin": "lower"}):
        image, edges = drawn(cells, values)
    expected = stats.binned_statistic_2d(*cells.T[::-1], values, bins=edges).statistic
    np.testing.assert_allclose(image[np.isfinite(expected)], expected[np.isfinite(expected)], 1e-6)


def test_a_pixel_has_its_most_frequent_label(cells):
    labels = np.random.default_rng(1).integers(-1, 2, len(cells)).astype(np.int8)
    image, edges = drawn(cells, np.eye(3)[labels + 1], labels, size=3)
    counts = np.dstack([np.histogram2d(*cells[labels == label].T[::-1], edges)[0] for label in (-1, 0, 1)])
    assert np.isin(image, [0, 255]).all()
    np.testing.assert_array_equal((counts * (image[..., :3] == 255)).sum(2), counts.max(2))


def test_sparse_tissue_has_no_holes_but_a_cavity_stays_empty(cells):
    from_middle = np.hypot(*(cells - [50, 1050]).T)
    cells = cells[(from_middle > 10) & ((cells[:, 0] < 200) | (np.arange(len(cells)) % 2 == 0))]
    image, (rows, columns) = drawn(cells, np.ones(len(cells)))
    from_middle = np.hypot(rows[1:, None] - 1050, columns[1:] - 50)
    assert np.isnan(image[from_middle < 8]).all()
    assert np.isfinite(image)[from_middle > 12].mean() > 0.97
    assert np.isfinite(np.where(from_middle > 12, image, 1)[5:-5, 5:-5]).all()


@pytest.mark.parametrize(("width", "step"), [(300, 1), (830, 0.1), (1300, 29.2)])
def test_each_pixel_holds_as_much_of_a_grid(width, step):
    spots = step * lattice(width, 240)
    _, edges = drawn(spots, np.ones(len(spots)))
    assert np.ptp(np.histogram2d(*spots.T[::-1], edges)[0][:-1, :-1]) == 0


def test_each_pixel_of_a_mosaic_holds_as_much_of_a_grid():
    spots = lattice(420, 420)
    _, ax = plt.subplots()
    image = Mosaic([section(spots)], (2, 2)).draw(ax, spots.sum(1) % 2).get_array()
    assert np.ptp(np.ma.filled(image, np.nan)[5:-5, 5:-5]) == 0  # a checkerboard is an even gray


def test_a_larger_panel_gets_more_pixels():
    spots = lattice(1500, 50)
    assert [drawn(spots, spots[:, 0], inches=inches)[0].shape[1] for inches in (2, 9)] == [500, 1500]


def test_a_long_line_is_one_row_of_pixels():
    places = np.random.default_rng(0).random((70_000, 1))
    image, (_, columns) = drawn(places, places[:, 0])
    np.testing.assert_allclose(image, [stats.binned_statistic(places[:, 0], places[:, 0], bins=columns)[0]], 1e-6)


@pytest.fixture(scope="module")
def two():
    return nsf.tl.domains(fit(two_sections(), library_key="section"), 5, copy=True)


@pytest.mark.parametrize("plot", ["factors", "top_genes", "composite", "spatial_importance", "domains"])
def test_images_show_what_discs_would(two, plot, monkeypatch):
    options = {"show": False} | ({"factors": [1, 6]} if plot in ("factors", "top_genes") else {})
    first = 2 if plot == "spatial_importance" else 0
    with_discs = getattr(nsf.pl, plot)(two, **options)[first:]
    monkeypatch.setattr(_tissue, "_MOST_DISCS", 100)
    for before, after in zip(with_discs, getattr(nsf.pl, plot)(two, **options)[first:], strict=True):
        (discs,), (image,) = before.collections, after.images
        assert (before.axis(), before.get_aspect()) == (after.axis(), after.get_aspect())
        x, y = discs.get_offsets().T.astype(int)
        if discs.get_array() is None:
            np.testing.assert_allclose(image.get_array()[y, x] / 255, discs.get_facecolor(), atol=0.003)
        else:
            np.testing.assert_allclose(image.get_array()[y, x], discs.get_array(), 1e-6)
            assert image.get_clim() == discs.get_clim()


def test_domains_do_not_blend(two, monkeypatch):
    monkeypatch.setattr(_tissue, "_MOST_DISCS", 100)
    adata = two.copy()
    adata.uns["nsfh_domain_colors"] = colors = ["red", "lime", "blue", "black", "white"]
    shades = nsf.pl.domains(adata, size=3, show=False)[0].images[0].get_array().reshape(-1, 4)
    assert set(map(tuple, shades / 255)) <= set(map(tuple, to_rgba_array(colors)))


@pytest.mark.parametrize("stat", ["mean", "sd"])
@pytest.mark.parametrize("style", ["spde", "lda"])
def test_a_map_has_its_column_of_the_table(fitted, style, stat):
    part = fitted[np.random.default_rng(0).permutation(324)[:200]]
    (discs,) = nsf.pl.factors(part, 3, style=style, stat=stat, show=False)[0].collections
    expected = nsf.get.factors(part, style=style, stat=stat)["nsfh_3"] * (324 if style == "spde" else 1)
    np.testing.assert_allclose(discs.get_array(), expected.to_numpy()[np.lexsort(part.obsm["spatial"].T[::-1])])
