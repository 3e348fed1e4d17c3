import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from cells import discoveries, patients, tumor
from helpers import fit, said

import nsf

DISK = shapely.Point(30, 30).buffer(15, quad_segs=64)
SHAPES = [
    DISK,
    shapely.box(12, 20, 48, 40),
    shapely.Point(30, 30).buffer(22, quad_segs=64) - shapely.Point(30, 30).buffer(9, quad_segs=64),
]


def grid():
    return ad.AnnData(
        obs=pd.DataFrame(index=range(3600)).rename(index=str),
        obsm={"spatial": np.indices((60, 60)).reshape(2, -1).T + 0.5},
    )


def truth(adata, shape):
    points = shapely.points(adata.obsm["spatial"])
    return np.where(shapely.contains(shape, points), -1, 1) * shapely.distance(points, shape.boundary)


def measured(adata, to, **options):
    nsf.tl.distance(adata, to, **options)
    return adata.obs["nsfh_distance"].to_numpy()


@pytest.mark.parametrize("shape", SHAPES)
def test_distances_agree_with_shapely(shape):
    expected = truth(adata := grid(), shape)
    np.testing.assert_allclose(measured(adata, shape), expected, atol=0.03)
    adata.obs["zone"] = np.where(expected < 0, "in", "out")
    np.testing.assert_allclose(measured(adata, "in"), expected, atol=0.6)


def test_lines_and_points_have_no_inside():
    adata, shape = grid(), shapely.union_all([shapely.LineString([(0, 10), (60, 20)]), shapely.Point(30, 50)])
    np.testing.assert_allclose(
        measured(adata, shape), shapely.distance(shapely.points(adata.obsm["spatial"]), shape), atol=0.03
    )


def test_a_stray_cell_is_no_border_unless_it_is_asked_for():
    expected = truth(adata := grid(), DISK)
    strays = [0, 1, 2, 61, 200, 30 * 60 + 30, 30 * 60 + 31]
    mask = (expected < 0) ^ np.isin(np.arange(3600), strays)
    np.testing.assert_allclose(measured(adata, mask), expected, atol=0.6)
    np.testing.assert_allclose(np.abs(measured(adata, mask, min_cells=1)[strays]), 0.5, atol=0.5)
    noisy = (expected < 0) ^ (np.random.default_rng(0).random(3600) < 0.08)
    assert (np.abs(measured(adata, noisy) - expected) < 1).mean() > 0.95


def test_a_vessel_one_cell_wide_is_a_border():
    x = (adata := grid()).obsm["spatial"][:, 0]
    np.testing.assert_allclose(measured(adata, x == 20.5), np.abs(x - 20.5) - 0.5, atol=1)


def test_cells_with_no_label_are_no_hole():
    expected = truth(adata := grid(), DISK)
    adata.obs["zone"] = pd.Categorical.from_codes(np.where(np.arange(3600) % 7 < 2, -1, expected < 0), ["out", "in"])
    np.testing.assert_allclose(measured(adata, "in"), expected, atol=1.3)


def test_genes_change_along_it_but_spill_is_no_change():
    adata = tumor(10_000)
    table = nsf.tl.distance(adata, "tumor", groupby="kind", max_distance=80)
    np.testing.assert_allclose(adata.obs["nsfh_distance"], adata.obs["away"], atol=9)
    genes = table.query("of == 'gene' and side == 'outside'")
    assert {("T", "hot")} <= discoveries(genes.query("log2_fold_change > 0"), "group", "name")
    assert discoveries(genes, "name") <= {("hot",), ("halo",)}
    assert set(nsf.tl.distance(adata, "tumor", groupby="kind", groups="B").query("of == 'gene'")["group"]) == {"B"}


def test_labels_and_factors_change_along_it():
    adata = tumor()
    is_kept = (adata.obs["kind"] != "T") | (
        np.random.default_rng(0).random(adata.n_obs) < np.exp(-adata.obs["away"] / 60)
    )
    adata = fit(adata[is_kept].copy(), 4, "pnmf")
    table = nsf.tl.distance(adata, "tumor", groupby="kind", groups=[]).query("side == 'outside' and pvalue < 0.01")
    assert set(table.query("log2_fold_change > 1")["name"]) >= {"T", nsf.get.loadings(adata).loc["g10"].idxmax()}
    curves, obs = adata.uns["pnmf_distance"]["curves"], adata.obs
    at, width = np.searchsorted(curves["distances"], 0), np.diff(curves["distances"])[0]
    expected = (obs.loc[obs["pnmf_distance"].between(0, width), "kind"] == "T").mean()
    assert curves["shares"][list(curves["features"]["name"]).index("T"), 0, at] == pytest.approx(expected)


def test_samples_are_the_unit_and_a_condition_compares_them():
    options, hot = {"groupby": "kind", "groups": "T", "sample_key": "patient", "max_distance": 40}, "name == 'hot'"
    assert nsf.tl.distance(patients([4] * 6), "tumor", **options).query(hot)["padj"].item() < 0.05
    assert nsf.tl.distance(patients([12] + [1] * 5), "tumor", **options).query(hot)["pvalue"].item() > 0.05
    table = nsf.tl.distance(adata := patients([1] * 6 + [5] * 6), "tumor", condition="treated", **options)
    assert discoveries(table, "name", "condition") == {("hot", "True")}
    assert list(adata.uns["nsfh_distance"]["curves"]["conditions"]) == ["False", "True"]


def test_a_section_without_the_target_is_left_out():
    adata = patients([1, 1])
    adata = adata[(adata.obs["patient"] == "0") | (adata.obs["kind"] != "tumor")].copy()
    assert "distances are NaN: '1'" in said(nsf.tl.distance, adata, "tumor", library_key="patient")
    np.testing.assert_array_equal(adata.obs["nsfh_distance"].isna(), adata.obs["patient"] == "1")


def test_a_shape_on_sections_that_overlap_must_name_its_own():
    adata = ad.concat({"a": grid(), "b": grid()}, label="section", index_unique="-")
    with pytest.raises(ValueError, match=r"to=\{'a': shape\}"):
        nsf.tl.distance(adata, DISK, library_key="section")
    found = measured(adata, {"b": DISK}, library_key="section")
    assert np.isnan(found[:3600]).all()
    np.testing.assert_allclose(found[3600:], truth(grid(), DISK), atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("own_coordinates", [True, False])
def test_a_shape_of_a_spatialdata_is_brought_to_the_tables_coordinates(own_coordinates, tmp_path):
    import spatialdata as sd
    from spatialdata.transformations import Identity, Scale

    adata, parse = grid(), sd.models.ShapesModel.parse
    expected, in_pixels = truth(adata, DISK), {"global": Scale([4, 4], ("x", "y"))}
    shapes = {
        "cells": parse(adata.obsm["spatial"], geometry=0, radius=0.4, transformations=in_pixels),
        "drawn": parse(np.array([[120.0, 120]]), geometry=0, radius=60),
        "elsewhere": parse(np.array([[120.0, 120]]), geometry=0, radius=60, transformations={"other": Identity()}),
    }
    if not own_coordinates:
        del adata.obsm["spatial"]
    adata.obs["region"], adata.obs["id"] = pd.Categorical(["cells"] * 3600), np.arange(3600)
    data = sd.SpatialData(shapes=shapes, tables={"table": sd.models.TableModel.parse(adata, "cells", "region", "id")})
    with pytest.raises(ValueError, match="coordinate system that they lack"):
        nsf.tl.distance(data, "elsewhere")
    nsf.tl.distance(data, "drawn")
    data.write(tmp_path / "a.zarr")
    found = sd.read_zarr(tmp_path / "a.zarr")["table"].obs["nsfh_distance"]
    np.testing.assert_allclose(found / (1 if own_coordinates else 4), expected, atol=0.04)


@pytest.mark.parametrize(
    ("to", "options", "error", "message"),
    [
        ("vessel", {"groupby": "kind"}, KeyError, "No column.*'kind'.*'tumor'"),
        ([], {}, KeyError, "No column"),
        ("B", {}, ValueError, "Several columns.*'kind', 'row'"),
        ("tumor", {"groupby": "type"}, KeyError, "Set `groupby`"),
        ("tumor", {"groupby": "kind", "groups": "NK"}, KeyError, "Set `groups`"),
        ("tumor", {"max_distance": 0.1}, ValueError, "unit of the coordinates"),
        ("tumor", {"min_cells": 1000}, ValueError, "min_cells=1"),
        ("tumor", {"layer": "counts"}, KeyError, "counts"),
        ([True, False], {}, ValueError, "one value for each"),
        (shapely.box(5000, 5000, 6000, 6000), {}, ValueError, "their unit"),
        (shapely.Point(0.15, 0.15).buffer(0.07), {}, ValueError, "their unit"),
        (shapely.Polygon(), {}, ValueError, "their unit"),
        ({"a": DISK}, {}, KeyError, "the sections"),
    ],
)
def test_refusals_change_nothing(to, options, error, message):
    (adata := tumor(900)).obs["row"] = list("AB") * 450
    with pytest.raises(error, match=message):
        nsf.tl.distance(adata, to, **options)
    assert not adata.uns and list(adata.obs) == ["kind", "away", "row"]


@pytest.mark.slow
def test_squidpy_draws_a_gene_along_it():
    import squidpy as sq

    nsf.tl.distance(adata := tumor(900), "tumor")
    adata.obsm["design_matrix"] = adata.obs[["nsfh_distance"]]
    sq.pl.var_by_distance(adata, "halo", anchor_key="nsfh_distance", order=1)
    assert np.diff(plt.gca().lines[0].get_ydata()).max() < 0


def test_a_group_that_keeps_to_the_border_is_followed_over_its_own_range():
    adata = tumor(10_000, 8)
    adata = adata[(adata.obs["kind"] != "T") | (adata.obs["away"] < 30)].copy()
    row = nsf.tl.distance(adata, "tumor", groupby="kind", groups="T").query("name == 'hot'").iloc[0]
    assert 1 < row["ci_low"] < row["log2_fold_change"] < 4


@pytest.mark.parametrize("purity", [0.5, 0.7, 0.9])
def test_an_infiltrated_tumor_is_one_region_whose_border_makes_no_trend(purity):
    for rng in map(np.random.default_rng, range(3)):
        away = np.linalg.norm((places := 1000 * rng.random((8000, 2))) - 500, axis=1) - 250
        kinds = np.where((away < 0) & (rng.random(8000) < purity), "tumor", rng.choice(["T", "B"], 8000))
        table = nsf.tl.distance(
            adata := ad.AnnData(obs={"kind": kinds}, obsm={"spatial": places}), "tumor", groupby="kind", groups=[]
        )
        assert np.quantile(np.abs(adata.obs["nsfh_distance"] - away), 0.9) < 15 / purity
        assert set(table["name"]) == {"T", "B"} and table["padj"].min() > 0.02


def test_a_scattered_target_is_said_to_be_so():
    assert "of the cells. For the distance to single" in said(nsf.tl.distance, tumor(), "T")
