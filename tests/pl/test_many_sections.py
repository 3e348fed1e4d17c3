from functools import cache

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import fit, small

import nsf
from nsf.pl import _grid
from nsf.pl._mosaic import Mosaic
from nsf.pl._tissue import Tissue

MAPS = ["factors", "top_genes", "composite", "spatial_importance"]
AWKWARD = r"_$\frac{$"


@cache
def cores(n_sections, n_factors=4, prefix="s"):
    """A fit of sections that each have 6 × 6 spots at the same places."""
    adata = ad.concat({f"{prefix}{i}": small(i, side=6) for i in range(n_sections)}, label="core", index_unique="-")
    with pytest.warns(UserWarning, match=r"has not converged|of the \d+ factors"):
        return fit(adata, n_factors, library_key="core", method=nsf.methods.Neighbors(max_iter=2, n_starts=1))


def factor_of(adata, factor, section):
    return adata.n_obs * nsf.get.factors(adata).to_numpy()[adata.obs["core"] == section, factor]


def tiles(ax):
    """The part of the mosaic in each frame."""
    image = np.ma.filled(ax.images[0].get_array(), np.nan)
    boxes = [path.get_extents().extents.astype(int) for path in ax.collections[0].get_paths()]
    return [image[top + 1 : bottom, left + 1 : right] for left, top, right, bottom in boxes]


def at_spots(tile, side=6):
    """Values in the middle of the spots of a square section that fills its tile, row by row."""
    diameter = 2**0.5
    middles = ((np.arange(side) + diameter / 2) / (side - 1 + diameter) * len(tile)).astype(int)
    return tile[np.ix_(middles, middles)].reshape(side**2, *tile.shape[2:])


def lattice(width, height, step=1.0):
    return step * np.indices((height, width))[::-1].reshape(2, -1).T


def mosaic_of(places, inches=6, names=None):
    """The Axes of a mosaic in which each observation's value is its number."""
    ends = np.cumsum([len(coords) for coords in places])
    names = names or [f"s{i}" for i in range(len(places))]
    sections = [Tissue(n, np.arange(e - len(c), e), c, 1.0) for n, e, c in zip(names, ends, places, strict=True)]
    mosaic, (_, ax) = Mosaic(sections, (inches, inches)), plt.subplots()
    mosaic.draw(ax, np.arange(float(ends[-1])))
    mosaic.name_sections(ax)
    return ax


def texts(ax):
    return [text.get_text() for text in ax.texts]


@pytest.mark.slow
@pytest.mark.parametrize(("n_sections", "n_factors"), [(1, 30), (2, 30), (4, 12), (8, 20), (30, 4), (140, 30)])
@pytest.mark.parametrize("plot", MAPS)
def test_figures_keep_a_usable_size(plot, n_sections, n_factors):
    figure = getattr(nsf.pl, plot)(cores(n_sections, n_factors), return_fig=True)
    assert 3 < min(figure.get_size_inches()) <= max(figure.get_size_inches()) <= 31
    assert len(figure.axes) <= 192


@pytest.mark.slow
def test_long_charts_keep_a_usable_size():
    adata = cores(2, 30).copy()
    nsf.tl.enrich(adata, {f"set {i}": adata.var_names[i::6] for i in range(6)}, n_genes=40)
    assert nsf.pl.enrichment(adata, n_terms=5, return_fig=True).get_figheight() <= 30
    adata = fit(small(side=8, n_genes=200), 2)
    assert nsf.pl.loadings(adata, n_genes=200, return_fig=True).get_figwidth() <= 30


@pytest.mark.slow
@pytest.mark.parametrize(("n_sections", "n_factors", "shape"), [(4, 12, (4, 12)), (2, 30, (8, 8))])
def test_few_sections_keep_an_axes_each_in_the_same_order(n_sections, n_factors, shape):
    adata = cores(n_sections, n_factors)
    axes = np.reshape(nsf.pl.factors(adata, show=False), (n_sections, n_factors))
    for (section, factor), ax in np.ndenumerate(axes):
        np.testing.assert_allclose(
            np.sort(ax.collections[0].get_array()), np.sort(factor_of(adata, factor, f"s{section}")), 1e-5
        )
        cell, (band, column) = ax.get_subplotspec(), divmod(factor, shape[1])
        assert (cell.rowspan[0], cell.colspan[0]) == (band * n_sections + section, column)
        assert ax.get_ylabel() == ("" if column else f"s{section}")
    assert len(axes[0, 0].figure.axes) == axes.size


@pytest.mark.slow
def test_genes_stay_beside_their_factor(monkeypatch):
    monkeypatch.setattr(_grid, "_MOST_DISCS_IN_ALL", 1000)
    adata = cores(2, 30)
    axes = np.reshape(nsf.pl.top_genes(adata, range(1, 11), show=False), (10, 2, 4))
    for factor, (above, below) in enumerate(axes):
        assert [ax.get_title() for ax in above[1:]] == list(nsf.get.top_genes(adata, 3).iloc[:, factor])
        assert len({ax.get_subplotspec().rowspan for ax in above}) == 1
        np.testing.assert_allclose(at_spots(below[0].images[0].get_array()), factor_of(adata, factor, "s1"), 1e-5)


def test_mosaic_has_each_value_in_its_place():
    adata = cores(33)
    axes = nsf.pl.factors(adata, [2, 4], show=False)
    for factor, ax in zip([1, 3], axes, strict=True):
        assert ax.get_title().startswith((f"nsfh_{factor + 1} ", f"nsfh_{factor + 1},")) and ax.yaxis_inverted()
        assert texts(ax) == [f"s{i}" for i in range(33)]
        for name, tile, frame in zip(ax.texts, tiles(ax), ax.collections[0].get_paths(), strict=True):
            np.testing.assert_allclose(at_spots(tile), factor_of(adata, factor, name.get_text()), 1e-5)
            box = frame.get_extents()
            np.testing.assert_allclose(name.get_position(), (box.intervalx.mean(), box.y0), atol=1)


def test_mosaics_of_importance_and_of_the_composite():
    adata = cores(33)
    *_, ax = nsf.pl.spatial_importance(adata, show=False)
    shown = np.concatenate([at_spots(tile) for tile in tiles(ax)])
    np.testing.assert_allclose(shown, adata.obs["nsfh_spatial_importance"], 1e-5)
    (ax,), (alone,) = nsf.pl.composite(adata, show=False), nsf.pl.composite(adata, library_id="s7", show=False)
    x, y = alone.collections[0].get_offsets().T.astype(int)
    image = np.asarray(ax.images[0].get_array())
    left, top, right, bottom = ax.collections[0].get_paths()[7].get_extents().extents.astype(int)
    colors = at_spots(image[top + 1 : bottom, left + 1 : right])[6 * y + x] / 255
    np.testing.assert_allclose(colors, alone.collections[0].get_facecolor(), atol=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("plot", MAPS)
def test_names_in_a_mosaic_stay_text(plot):
    figure = getattr(nsf.pl, plot)(cores(33, 2, AWKWARD), return_fig=True)
    figure.set_dpi(30)
    figure.canvas.draw()
    assert f"{AWKWARD}32" in [text for ax in figure.axes for text in texts(ax)]


def test_given_axes_take_a_section_or_a_mosaic_each():
    adata = cores(33)
    axes = nsf.pl.factors(adata, 2, ax=plt.subplots(3, 11)[1])
    np.testing.assert_allclose(np.sort(axes[20].collections[0].get_array()), np.sort(factor_of(adata, 1, "s20")), 1e-5)
    (ax,) = nsf.pl.factors(adata, 2, ax=plt.subplots(figsize=(9, 9))[1])
    np.testing.assert_allclose(at_spots(tiles(ax)[20]), factor_of(adata, 1, "s20"), 1e-5)
    with pytest.raises(ValueError, match="33 panels"):
        nsf.pl.factors(adata, 2, ax=plt.subplots(2)[1])


def test_ncols_arranges_mosaics():
    assert nsf.pl.factors(cores(33), ncols=4, show=False)[0].get_gridspec().get_geometry() == (1, 4)


def test_sections_share_a_scale_unless_they_are_far_off():
    usual = lattice(10, 10)
    places = [usual, usual + 1e6, usual, lattice(20, 5), lattice(1, 1), lattice(10, 10, 1e-3), lattice(260, 260)]
    ax = mosaic_of(places)
    sizes = np.array([np.ptp(np.argwhere(np.isfinite(tile)), axis=0)[::-1] for tile in tiles(ax)])
    spans = np.array([[9, 9], [9, 9], [9, 9], [19, 4], [0, 0], [9, 9], [19, 19]]) + 2**0.5
    np.testing.assert_allclose(sizes / sizes[0], spans / spans[0], atol=0.02)
    assert texts(ax)[7:] == ["×1000", "×0.078"]
    assert np.nanmin(tiles(ax)[4]) == np.nanmax(tiles(ax)[4]) == 400


def test_spots_that_share_a_pixel_are_averaged():
    tile = tiles(mosaic_of([np.tile(lattice(6, 6), (2, 1))] * 2))[0]
    np.testing.assert_array_equal(at_spots(tile), np.arange(36) + 18)


def test_lines_become_strips():
    _, second = tiles(mosaic_of([np.arange(30.0)[:, None], np.arange(30.0)[::-1, None]]))
    assert len(second) > 20 and np.array_equal(second[0], second[-1], equal_nan=True)
    assert list(dict.fromkeys(second[0][np.isfinite(second[0])])) == list(range(59, 29, -1))


@pytest.mark.parametrize(("inches", "shown"), [(12, ["patient_07_tumor_margin_outs"]), (3, ["patient_07…"]), (1, [])])
def test_names_are_shortened_or_left_out_for_lack_of_room(inches, shown):
    names = [f"patient_{i:02}_tumor_margin_outs" for i in range(16)]
    assert texts(mosaic_of([lattice(5, 5)] * 16, inches, names))[7:8] == shown


@pytest.mark.parametrize("plot", MAPS)
def test_library_id_chooses_sections(plot, fitted):
    draw, few = getattr(nsf.pl, plot), {"factors": 1} if plot != "spatial_importance" else {}
    axes = draw(cores(33), library_id=iter(["s9", "s2", "s9"]), show=False, **few)
    labels = [label for ax in axes for label in (ax.get_title(), ax.get_xlabel(), ax.get_ylabel())]
    assert [label for label in labels if label in set(cores(33).obs["core"])] == ["s9", "s2"]
    with pytest.raises(KeyError, match=r"'s99' is not in .* `library_id` .* 's0', 's1'"):
        draw(cores(33), library_id=["s1", "s99"])
    with pytest.raises(ValueError, match="`library_id` is empty"):
        draw(cores(33), library_id=[])
    with pytest.raises(ValueError, match="has no sections"):
        draw(fitted, library_id="s1")


def test_a_chosen_section_keeps_its_values_and_colors():
    adata = cores(33)
    (whole,), (one,) = (nsf.pl.factors(adata, 1, library_id=chosen, show=False) for chosen in (None, "s12"))
    np.testing.assert_allclose(np.sort(one.collections[0].get_array()), np.sort(factor_of(adata, 0, "s12")), 1e-5)
    assert one.collections[0].get_clim() == whole.images[0].get_clim()
    histogram = nsf.pl.spatial_importance(adata, library_id="s12", show=False)[1]
    assert sum(bar.get_height() for bar in histogram.patches) == 36
