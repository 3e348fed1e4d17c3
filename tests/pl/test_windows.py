"""Looking closer, with `crop` and `zoom`."""

from functools import cache

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import fit, small, two_sections

import nsf
from nsf.pl import _maps, _tissue
from nsf.pl._composite import _blend
from nsf.pl._mosaic import Mosaic
from nsf.pl._tissue import Tissue
from nsf.pl._window import Window
from nsf.pl._zoom import Zoom

MAPS = ["factors", "top_genes", "composite", "spatial_importance", "domains"]
FOCUS = np.array([7300, 21500])


@cache
def apart():
    """Two sections of 18 × 18 spots, of which the second is then moved 100 to the right."""
    adata = nsf.tl.domains(fit(two_sections(), library_key="section"), 5, copy=True)
    adata.obsm["spatial"] = adata.obsm["spatial"] + np.outer(adata.obs["section"] == "b", [100, 0])
    return adata


@cache
def slide():
    """A section of 140,000 cells, and a factor that is noise but for a focus of 100."""
    rng = np.random.default_rng(0)
    coords = rng.random((140_000, 2)) * [9000, 6000] + [1000, 20_000]
    values = rng.gamma(4, 0.25, len(coords))
    values[np.hypot(*(coords - FOCUS).T).argsort()[:100]] = 40
    return Tissue(None, np.arange(len(coords)), coords, 1.0), values


def maps(plot, adata, **options):
    chosen = {"factors": 1} if plot in ("factors", "top_genes") else {}
    axes = getattr(nsf.pl, plot)(adata, show=False, **chosen | options)
    axes[0].figure.canvas.draw()
    return axes[2:] if plot == "spatial_importance" else axes


def by_place(ax):
    (discs,) = ax.collections
    shown = discs.get_facecolor() if discs.get_array() is None else discs.get_array()
    return dict(zip(map(tuple, discs.get_offsets()), shown.tolist(), strict=True))


def ticks(ax):
    return [float(label.get_text()) for label in (*ax.get_xticklabels(), *ax.get_yticklabels())]


def middle(window):
    return (window.low + window.high) / 2


@pytest.mark.parametrize("plot", MAPS)
def test_a_crop_shows_its_part_in_the_colors_of_the_whole(plot):
    whole, cropped = maps(plot, apart()), maps(plot, apart(), crop=(2, 6.5, 10, 13))
    before, after = by_place(whole[0]), by_place(cropped[0])
    assert after == {(x, y): before[x, y] for x in range(2, 7) for y in range(10, 14)}
    assert cropped[0].collections[0].get_clim() == whole[0].collections[0].get_clim()
    assert all(ax.axis() == (2, 6.5, 13, 10) and ticks(ax) == [2, 6.5, 10, 13] for ax in cropped)
    assert not len(cropped[-1].collections[0].get_offsets())


@pytest.mark.parametrize("crop", [[6, 2, 13, 10], np.array([2, 6, 13, 10], np.uint8)])
def test_bounds_come_in_either_order(fitted, crop):
    assert maps("factors", fitted, crop=crop)[0].axis() == (2, 6, 13, 10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crop": (0, 5)}, r"4 numbers, \(x_min, x_max, y_min, y_max\)"),
        ({"crop": "left"}, "4 numbers"),
        ({"crop": [(0, 5), (0, 5)]}, "4 numbers"),
        ({"crop": (0, np.nan, 0, 5)}, "missing or infinite"),
        ({"crop": (0, None, 0, 5)}, "missing or infinite"),
        ({"crop": (0, 5, 3, 3)}, "no width in y"),
        ({"crop": (40, 50, 0, 5)}, "no observation.*x from 0 to 117 and y from 0 to 17"),
        ({"crop": (0, 5, 0, 5), "library_id": "b"}, "no observation.*x from 100 to 117"),
        *(({"zoom": zoom}, "positive width") for zoom in (0, -1, np.nan, np.inf, "auto", (0, 5, 0, 5))),
    ],
)
def test_bad_windows_are_refused_before_there_is_a_figure(options, message):
    with pytest.raises(ValueError, match=message):
        nsf.pl.factors(apart(), **options)
    assert not plt.get_fignums()


def test_the_histogram_and_the_legend_follow_the_crop():
    crop = (0, 1, 0, 2)
    assert sum(bar.get_height() for bar in nsf.pl.spatial_importance(apart(), crop=crop, show=False)[1].patches) == 6
    inside = apart().obs["nsfh_domain"][(apart().obsm["spatial"] <= [1, 2]).all(1)]
    (legend,) = nsf.pl.domains(apart(), crop=crop, return_fig=True).legends
    assert {text.get_text() for text in legend.texts} == set(inside.astype(str))


def test_a_small_window_of_a_slide_has_discs_and_a_large_one_finer_pixels():
    section, values = slide()

    def drawn(*crop):
        return (section.within(Window.of(crop, 2)) if crop else section).draw(plt.subplots()[1], values)

    assert len(drawn(7000, 7600, 21_300, 21_700).get_offsets()) == pytest.approx(620, rel=0.15)
    x, y = section.coords[0]
    alone = section.within(Window.of((x - 0.1, x + 0.1, y - 0.1, y + 0.1), 2))
    assert len(alone.rows) == 1 and alone.diameter == pytest.approx(section.diameter, rel=0.5)
    image = drawn(3000, 10_000, 20_000, 25_000)
    assert image.get_extent()[:2] == pytest.approx((3000, 10_000), abs=30)


def test_a_cropped_grid_is_resolved_for_the_window():
    spots = np.indices((3000, 250)).reshape(2, -1).T.astype(float)
    section, (_, axes) = Tissue(None, np.arange(len(spots)), spots, 1.0), plt.subplots(2, figsize=(2, 4))
    assert section.draw(axes[0], spots[:, 0]).get_array().shape[1] == 500
    image = section.within(Window.of((1000, 1299, 0, 249), 2)).draw(axes[1], spots[:, 0]).get_array()
    np.testing.assert_array_equal(image[0], np.arange(1000, 1300))


@pytest.mark.parametrize("most_discs", [10, 60_000])
def test_tiles_of_a_mosaic_are_the_window(most_discs, monkeypatch):
    monkeypatch.setattr(_tissue, "_MOST_DISCS", most_discs)
    spots, window = np.indices((100, 100)).reshape(2, -1).T.astype(float), Window.of((0, 200, 0, 100), 2)
    shifts = [-50, 150, 900]  # into its left quarter, its right quarter, and out of it
    sections = [Tissue("", np.arange(len(spots)), spots + np.array([x, 0]), 1.0).within(window) for x in shifts]
    _, ax = plt.subplots()
    filled = ~Mosaic(sections, (3, 6)).draw(ax, spots[:, 0]).get_array().mask
    boxes = [path.get_extents().extents.astype(int) for path in ax.collections[0].get_paths()]
    tiles = [filled[top:bottom, left:right] for left, top, right, bottom in boxes]
    quarters = [[part.mean() for part in np.array_split(tile, 4, axis=1)] for tile in tiles]
    np.testing.assert_allclose(quarters, [[1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]], atol=0.1)


def test_a_window_lies_on_an_image(fitted):
    _, ax = plt.subplots()
    image = ax.imshow(np.zeros((5, 5)), extent=(-10, 30, 30, -10))
    nsf.pl.factors(fitted, 1, crop=(2, 6, 10, 13), ax=ax)
    assert ax.axis() == (2, 6, 13, 10) and list(ax.images) == [image] and ax.collections[0].zorder > image.zorder


@pytest.mark.parametrize("plot", MAPS)
def test_lines_and_volumes_are_cropped(plot):
    adata = apart().copy()
    adata.obsm["spatial"] = np.column_stack([adata.obsm["spatial"], np.arange(adata.n_obs)])
    assert len(by_place(maps(plot, adata, crop=(2, 6, 10, 13))[0])) == 20
    adata.obsm["spatial"] = adata.obsm["spatial"][:, 2:]
    for crop in (30, 21), (21, 30, -1, -1):
        first, *_, last = maps(plot, adata, crop=crop)
        assert [len(ax.collections[0].get_paths()) for ax in (first, last)] == [10, 0] and ticks(first) == [21, 30]


@pytest.mark.parametrize("sign", [1, -1])
def test_zoom_finds_a_focus_and_not_a_stray(sign):
    section, values = slide()
    values = values.copy()
    values[:30] = 1e6
    (view,) = Zoom([section], True).views(lambda: values if sign > 0 else 1 - values)
    np.testing.assert_allclose(middle(view.window), FOCUS, atol=40)
    assert len(view.rows) == pytest.approx(2000, rel=0.15)


def test_zoom_on_a_line():
    places = np.arange(10_000.0)[:, None]
    (view,) = Zoom([Tissue(None, np.arange(10_000), places, 1.0)], True).views(lambda: 1 / (9 + abs(places.T[0] - 7e3)))
    assert middle(view.window) == pytest.approx(7000, abs=60) and len(view.rows) == pytest.approx(2000, rel=0.05)


def test_each_panel_has_its_own_window_and_its_ticks_are_a_crop():
    axes, table = nsf.pl.factors(apart(), "spatial", zoom=4, show=False), nsf.get.factors(apart())
    assert [ax.get_ylabel() for ax in axes] == ["a"] * 4 + ["b"] * 4 and len({ax.axis() for ax in axes}) == 8
    for ax, factor in zip(axes, [1, 2, 3, 4] * 2, strict=True):
        bounds = np.reshape(ticks(ax), (2, 2))
        assert list(np.ptp(bounds, axis=1)) == [4, 4]
        values = table.iloc[:, factor - 1].to_numpy()
        assert values[(apart().obsm["spatial"] == bounds.mean(1)).all(1)] > values.max() / 3
        (again,) = maps("factors", apart(), factors=factor, crop=ticks(ax), library_id=ax.get_ylabel())
        assert by_place(again) == by_place(ax)
    uncertain = nsf.pl.factors(apart(), "spatial", zoom=4, stat="sd", show=False)
    assert [ax.axis() for ax in uncertain] == [ax.axis() for ax in axes]


def test_zoom_shows_all_of_a_small_tissue(fitted):
    assert by_place(maps("factors", fitted, zoom=True)[0]) == by_place(maps("factors", fitted)[0])


def test_zoom_stays_within_the_crop():
    section, values = slide()
    values = np.where(np.hypot(*(section.coords - [2000, 24_000]).T) < 100, 10, values)
    (view,) = Zoom([section.within(Window.of((1900, 5000, 20_000, 26_000), 2))], 600).views(lambda: values)
    assert (view.window.low[0], view.window.high[0]) == (1900, 2500)
    assert middle(view.window)[1] == pytest.approx(24_000, abs=40)
    held, empty = maps("factors", apart(), zoom=50, crop=(2, 6, 10, 13))
    assert held.axis() == empty.axis() == (2, 6, 13, 10)


@pytest.mark.warns("has not converged", "of the 3 factors", sometimes=True)
def test_in_place_of_a_mosaic_zoom_shows_the_section_with_the_peak():
    adata = ad.concat({f"s{i}": small(i, side=6) for i in range(20)}, label="core", index_unique="-")
    for name, genes in ("s13", slice(30)), ("s2", slice(30, 60)):
        adata.X[(adata.obs["core"] == name).to_numpy(), genes] += 50
    adata = fit(adata, 3, "nsf", library_key="core", method=nsf.methods.Neighbors(max_iter=5, n_starts=1))
    chosen = list(nsf.get.loadings(adata).iloc[[0, 30]].idxmax(axis=1))
    for options in {}, {"ax": plt.subplots(2)[1], "library_id": ["s2", "s13"]}:
        axes = nsf.pl.factors(adata, chosen, zoom=3, show=False, **options)
        assert [ax.get_ylabel() for ax in axes] == ["s13", "s2"]


def test_noise_is_dark_beside_a_rare_factor_and_a_stray_does_not_dim_a_common_one():
    _, values = slide()
    noise = np.quantile(values, 0.99)
    norm = _maps.coloring(values, None)["norm"]
    assert norm(noise) < 0.4 and norm(40) >= 1
    leader = _blend(lambda _: values, [0], np.eye(3)[:1], len(values))[1]
    np.testing.assert_array_equal(leader == 0, values == 40)
    common = np.append(values[values < 40], [100] * 5)
    assert _maps.coloring(common, None)["norm"].vmax == np.quantile(common, 0.995)
