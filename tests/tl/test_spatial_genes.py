import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import EFFECTS, fit, on_a_grid, plain, small, two_sections, with_features
from scipy.stats import false_discovery_control
from sklearn.metrics import roc_auc_score

import nsf
from nsf._core.analysis import spatial_deviance
from nsf._core.counts.blocks import Blocks


def scores(adata, column="nsfh", **options):
    return nsf.tl.spatial_genes(adata, copy=True, **options).var[f"{column}_spatial_deviance"].to_numpy()


def shuffled(adata):
    adata = adata.copy()
    adata.obsm["spatial"] = np.random.default_rng(1).permutation(adata.obsm["spatial"])
    return adata


@pytest.mark.parametrize("make", [small, plain])
def test_genes_with_a_shape_lead_those_without(make):
    adata, rng = make(), np.random.default_rng(0)
    has_shape = np.arange(adata.n_vars) % 2 == 0
    adata.X[:, ~has_shape] = rng.permutation(adata.X[:, ~has_shape])
    found = scores(adata)
    assert roc_auc_score(has_shape, found) == 1
    assert found[has_shape].min() > 0.05 and (found[~has_shape] < 0.01).mean() > 0.95
    assert scores(shuffled(adata)).max() < 0.01


def test_a_few_counts_side_by_side_do_not_lead():
    adata = on_a_grid(np.ones((900, 5)))
    adata.X[:, :2] = 0
    adata.X[[0, 1, 30], 0] = adata.X[:30, 1] = 1
    found = scores(adata, size_factors=None)
    assert found[0] < 0.03 < 0.3 < found[1]


def test_other_counts_than_those_of_the_fit_can_be_named(fitted):
    expected = scores(fitted)
    fitted.layers["doubled"], fitted.X = 2 * fitted.X, 0.9 * fitted.X
    for options in {"layer": "doubled"}, {"check_values": False}:
        np.testing.assert_allclose(scores(fitted, **options), expected, atol=1e-3)


@pytest.mark.parametrize(("level", "shape"), [(0.01, None), (0.3, 0.05), (50, 0.3)])
def test_rare_and_overdispersed_genes_have_no_pattern(level, shape):
    assert (scores(on_a_grid(np.full((256, 2000), level), shape), size_factors=None) < 0.01).mean() >= 0.99


@pytest.mark.parametrize(("level", "shape"), [(0.02, None), (0.3, 0.05), (3, None), (50, 0.3)])
@pytest.mark.parametrize("spread", [0, 1])
def test_pvalues_hold_their_level(level, shape, spread):
    depths = np.random.default_rng(0).lognormal(0, spread, 400)
    adata = on_a_grid(np.outer(depths, np.full(2000, level)), shape)
    nsf.tl.spatial_genes(adata)
    pvalues = adata.var["nsfh_spatial_pvalue"]
    assert pvalues.min() < 0.5 and (pvalues < 0.05).mean() <= 0.05 and (pvalues < 0.01).mean() <= 0.01


def test_a_faint_pattern_is_significant_and_only_genes_are_adjusted_for():
    wave = 1 + 0.3 * np.sin(np.arange(2500) / 200)
    adata = on_a_grid(np.column_stack([wave[:, None] * np.ones(10), np.ones((2500, 50))]))
    adata.X[:, 59] = 0
    var = nsf.tl.spatial_genes(with_features(adata, ["Blank-1"], np.ones((2500, 1))), copy=True).var
    pvalues, adjusted = var["nsfh_spatial_pvalue"].to_numpy(), var["nsfh_spatial_padj"].to_numpy()
    assert np.flatnonzero(adjusted < 0.01).tolist() == list(range(10))
    np.testing.assert_array_equal(adjusted[:60], false_discovery_control(pvalues[:60]))
    assert pvalues[59] == 1 and np.isnan([pvalues[60], adjusted[60]]).all()


def test_a_pattern_in_depth_is_none_in_a_gene():
    depth = np.exp(np.sin(np.arange(900) / 100))
    adata = on_a_grid(np.column_stack([np.outer(depth, np.full(50, 5)), np.full(900, 5), 5 * depth[::-1] ** 2]))
    found = scores(adata)
    assert found[:-1].max() < 0.01 and found[-1] > 0.3
    assert scores(adata, size_factors=None)[:50].min() > 0.3


@pytest.mark.filterwarnings("ignore:Observation names")
def test_an_observation_does_not_predict_its_twin(adata):
    adata = ad.concat([shuffled(adata)] * 12)
    adata.obs_names = np.arange(adata.n_obs).astype(str)
    assert scores(adata).max() < 0.01


@pytest.mark.parametrize("argument", ["library_key", "batch_key"])
def test_sections_and_batches_are_no_pattern(argument):
    half = np.arange(400) < 200
    adata = on_a_grid(np.where(half[:, None], 5 * EFFECTS, 5))
    adata.obs["piece"] = np.where(half, "a", "b")
    assert np.median(scores(adata)) > 0.03
    assert scores(adata, **{argument: "piece"}).max() < 0.01
    assert scores(fit(adata, 2, **{argument: "piece"})).max() < 0.01


def test_overlapping_sections_are_kept_apart():
    np.testing.assert_array_equal(scores(two_sections()), scores(two_sections(), library_key="section"))


def test_a_panel_is_no_pattern_and_controls_get_no_score():
    adata = on_a_grid(np.full((400, 40), 5.0))
    adata.obs["panel"] = np.repeat(["a", "b"], 200)
    adata.X[:200, :20], adata.X[:, 39] = 0, 0
    found = scores(with_features(adata, ["Blank-1"], np.full((400, 1), np.nan)))
    assert found[:40].max() < 0.01 and found[39] == 0 and np.isnan(found[40])


def test_a_fit_supplies_the_input_and_nothing_else(adata):
    adata.obsm["places"], adata.layers["umi"] = adata.obsm.pop("spatial"), adata.X.copy()
    adata.X = np.ones_like(adata.X)
    options = {"layer": "umi", "spatial_key": "places"}
    part = fit(adata, 2, "fa", mask_var=np.arange(120) < 20, **options)
    np.testing.assert_array_equal(scores(part, "fa"), scores(adata, "mine", key="mine", **options))
    np.testing.assert_allclose(scores(part[::-1, ::-2], "fa"), scores(part, "fa")[::-2], rtol=1e-6)


def test_empty_spots_are_not_there():
    adata = plain()
    adata.X[:40] = 0
    np.testing.assert_allclose(scores(adata), scores(adata[40:]), rtol=1e-6)


def test_every_kind_of_matrix_gives_the_same(tmp_path):
    adata = plain()
    expected, counts = scores(adata), sp.csr_matrix(adata.X)
    for matrix in counts.tocsc(), da.from_array(adata.X, (100, 50)), counts:
        adata.X = matrix
        np.testing.assert_allclose(scores(adata), expected, rtol=1e-6)
    with ad.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(tmp_path / "a.h5ad")
    nsf.tl.spatial_genes(backed := ad.read_h5ad(tmp_path / "a.h5ad", backed="r"), n_jobs=3)
    np.testing.assert_allclose(backed.var["nsfh_spatial_deviance"], expected, rtol=1e-6)


@pytest.mark.slow
def test_both_tools_write_into_the_table_of_a_spatialdata(adata):
    spatialdata = pytest.importorskip("spatialdata")
    expected = scores(adata)
    spots = spatialdata.models.ShapesModel.parse(adata.obsm.pop("spatial"), geometry=0, radius=0.5)
    adata.obs["region"], adata.obs["instance"] = pd.Categorical(["spots"] * adata.n_obs), np.arange(adata.n_obs)
    table = spatialdata.models.TableModel.parse(adata, region="spots", region_key="region", instance_key="instance")
    data = spatialdata.SpatialData(shapes={"spots": spots}, tables={"table": table})
    nsf.tl.spatial_genes(data)
    np.testing.assert_allclose(data["table"].var["nsfh_spatial_deviance"], expected)
    nsf.tl.pnmf(data, 3, mask_var=np.arange(120) < 60, progress=False)
    nsf.tl.extend(data, table_key="table")
    np.testing.assert_allclose(data["table"].varm["pnmf_all_loadings"].sum(1), 1)


@pytest.mark.slow
def test_on_a_cluster_the_workers_do_it(adata, client, monkeypatch):
    expected = scores(adata)
    adata.X = da.from_array(adata.X, (100, 120))
    monkeypatch.delattr(Blocks, "load")
    monkeypatch.delattr(spatial_deviance, "_genes")
    np.testing.assert_allclose(scores(adata), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda adata: setattr(adata, "X", np.log1p(adata.X)), {}, "normalized or logged"),
        (lambda adata: setattr(adata, "X", adata.X + 1), {}, "counts have changed"),
        (lambda adata: adata.obsm["spatial"].fill(0), {}, "more than 9 distinct locations"),
        (lambda adata: adata.obsm.pop("spatial"), {}, "spatial_key"),
        (lambda adata: None, {"key": "other"}, "'other' is not in the fits"),
        (lambda adata: adata.uns.clear(), {"key": "a/b"}, "cannot be saved"),
    ],
)
def test_bad_input_is_refused(fitted, change, options, message):
    change(fitted)
    with pytest.raises(ValueError, match=message):
        nsf.tl.spatial_genes(fitted, **options)
    assert not fitted.var.columns.str.contains("deviance").any()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "marker"), [("st_olfactory_bulb", "Pcp4"), ("slideseq_hippocampus_crop", "Sst")])
def test_real_sections_lose_their_patterns_when_shuffled(real, name, marker):
    adata = real(name)
    assert scores(adata)[adata.var_names.get_loc(marker)] > 0.2
    assert (scores(shuffled(adata)) < 0.01).mean() >= 0.99


def test_a_panel_changes_no_score_of_the_genes_that_all_have(adata, caplog):
    expected = scores(adata)
    adata.obs["panel"], adata.X[:108, :20] = np.repeat(list("abc"), 108), 0
    np.testing.assert_allclose(scores(adata)[20:], expected[20:], rtol=1e-6)
    assert "adata.obs['panel']" in caplog.text and "panel_key=None" in caplog.text


def test_the_remains_of_a_fit_supply_only_its_keys():
    adata = two_sections()
    expected, adata.raw = scores(adata, library_key="section"), adata.copy()
    part = fit(adata[:, ::2].copy(), 3, "nsf", library_key="section")
    np.testing.assert_array_equal(scores(part.raw.to_adata(), "nsf"), expected)
    both = fit(part, 3, library_key="section")
    del both.obsm["X_nsf"]
    np.testing.assert_array_equal(scores(both), scores(both, key="nsfh"))
