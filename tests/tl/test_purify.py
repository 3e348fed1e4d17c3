"""Spill and a background, from the fit to the purified counts, against simulated truth."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cells import RAISED, SILENT, cells, markers
from helpers import fit, in_tiles, lazy, mixed_cells, said, small, with_features
from scipy.spatial import KDTree
from sklearn.metrics import adjusted_rand_score

import nsf

LAYER, SHARE = "nsfh_purified", "nsfh_foreign_share"


def five(adata, **options):
    return fit(adata, 5, n_spatial="auto", **options)


def purified(adata, **options):
    nsf.tl.purify(adata, **options)
    return adata.layers[LAYER]


def leak_left(adata, layer=LAYER):
    """The other types' markers beyond those that the cells made, as a share of that before."""
    before, after, made = (markers(adata, each)[1] for each in (adata.X, adata.layers[layer], adata.layers["own"]))
    return (after - made) / (before - made)


def assert_equal(left, right):
    assert left.shape == right.shape
    assert (left != right).nnz == 0


def test_the_neighbors_markers_go_and_a_cells_own_stay(spilled):
    clean = purified(spilled)
    assert leak_left(spilled) < 0.1
    assert markers(spilled, clean)[0] > 0.99 * markers(spilled, spilled.X)[0]
    raised = spilled[spilled.obs["is_beside"], RAISED]
    assert raised.layers[LAYER].sum() > 0.98 * raised.X.sum()


def test_the_layer_has_whole_numbers_that_are_never_above_the_counts(spilled):
    raw, clean = spilled.X.copy(), purified(spilled)
    assert (type(clean), clean.dtype) == (sp.csr_matrix, np.int32)
    assert clean.data.min() > 0
    assert (raw - clean).min() == 0
    assert_equal(spilled.X, raw)
    np.testing.assert_allclose(spilled.obs[SHARE], 1 - clean.sum(1).A1 / raw.sum(1).A1, atol=1e-6)
    of_others = (np.arange(70) // 10 != spilled.obs["type"].to_numpy()[:, None]) * (
        raw.toarray() - spilled.layers["own"]
    )
    assert np.corrcoef(spilled.obs[SHARE], of_others.sum(1) / raw.sum(1).A1)[0, 1] > 0.85


@pytest.mark.parametrize("rate", [0.06, pytest.param(0.3, marks=pytest.mark.slow)])
def test_how_much_spills_and_how_far_is_learned_and_reported(rate):
    adata = cells(spill=rate)
    message = said(nsf.tl.nsfh, adata, 5, progress=False)
    (found,), places = nsf.get.spill(adata).itertuples(), adata.obsm["spatial"]
    assert found.rate == pytest.approx(rate, rel=0.25)
    distances = KDTree(places).query(places, range(2, 6))[0]
    assert found.distance == pytest.approx(distances.mean(0) @ [0.4, 0.3, 0.2, 0.1], rel=0.2)
    assert f"About {found.rate:.0%} of a cell's counts are its neighbors'." in message
    assert sorted(adata.uns["nsfh"]["factors"]["lineage"]) == [1, 2, 3, 4, 5]


def test_only_what_the_cells_make_is_spatial(spilled):
    table, importance = spilled.uns["nsfh"]["factors"], spilled.var["nsfh_spatial_importance"]
    assert table["spatial"].tolist() == [True] + [False] * 4
    assert importance[40:50].min() > 0.7 > 0.1 > importance[:40].max()
    neighbors = KDTree(spilled.obsm["spatial"]).query(spilled.obsm["spatial"], range(2, 5))[1]
    in_islet = spilled.obs["type"].to_numpy() == 4
    assert spilled.obs["nsfh_spatial_importance"][~in_islet & in_islet[neighbors].any(1)].mean() < 0.05
    assert five(cells(), spill=False).uns["nsfh"]["factors"]["spatial"].all()


@pytest.mark.parametrize("is_fitted", [True, False])
def test_spill_is_no_pattern_of_a_gene(is_fitted):
    adata = cells(6000, 0.25, islet=False)
    adata = fit(adata, 4, n_spatial="auto") if is_fitted else adata
    nsf.tl.spatial_genes(adata)
    assert (adata.var["nsfh_spatial_padj"] < 0.05).sum() == 0


def test_a_real_pattern_is_still_that_of_its_genes(spilled):
    nsf.tl.spatial_genes(spilled)
    assert spilled.var["nsfh_spatial_deviance"][40:50].min() > 0.3


@pytest.mark.parametrize("make", [lambda: cells(spill=0), lambda: cells(spill=0, overlap=0.3), mixed_cells, small])
@pytest.mark.warns("cannot be told from noise", "died", sometimes=True)
def test_where_there_is_none_the_fit_is_as_without_and_all_counts_stay(make):
    adata, plain = five(make()), five(make(), spill=False)
    pd.testing.assert_frame_equal(adata.uns["nsfh"]["factors"], plain.uns["nsfh"]["factors"])
    assert "neither spill nor a background" in said(nsf.tl.purify, adata)
    assert_equal(adata.layers[LAYER], sp.csr_matrix(adata.X))
    assert nsf.get.spill(adata)["rate"].tolist() == [0]


def test_a_program_that_all_types_have_stays():
    clean = purified(adata := fit(cells(program=0.3), 6, n_spatial="auto"))
    assert clean[:, 50:60].sum() > 0.95 * adata.X[:, 50:60].sum()
    assert leak_left(adata) < 0.2


def test_what_all_types_make_a_little_of_stays():
    purified(adata := five(cells(overlap=0.15)))
    assert abs(leak_left(adata)) < 0.4  # they make three times as much as spills


@pytest.mark.parametrize("level", [0.15, pytest.param(1.0, marks=pytest.mark.slow)])
def test_a_background_is_marked_and_counts_toward_nothing(level):
    """The search finds the strong one, and not the faint one."""
    adata = cells(spill=0, islet=False, background=level)
    assert "A background that no cell makes" in said(nsf.tl.nsfh, adata, progress=False)
    assert nsf.get.summary(adata)["kind"].value_counts().to_dict() == {"nonspatial": 5, "background": 1}
    assert adata.var["nsfh_spatial_importance"].max() == 0
    assert purified(adata)[:, SILENT].sum() < 0.15 * adata.X[:, SILENT].sum()
    for tool in (nsf.tl.spatial_genes, nsf.tl.cell_types, nsf.tl.domains):
        tool(adata)
    assert (adata.var["nsfh_spatial_padj"] < 0.05).sum() <= 3  # of 20 or more with the background
    assert (adata.obs["nsfh_label"].nunique(), adata.obs["nsfh_domain"].nunique()) == (5, 1)


@pytest.mark.slow
def test_domains_do_not_follow_a_background():
    nsf.tl.domains(adata := fit(cells(spill=0, background=0.4), "auto"))
    assert adjusted_rand_score(adata.obs["type"] == 4, adata.obs["nsfh_domain"]) > 0.9


def test_a_gene_that_a_lineage_makes_plenty_of_stays_whole_beside_another_that_does():
    adata = cells()
    counts, is_first = adata.X.toarray(), adata.obs["type"].to_numpy() == 0
    counts[is_first, 10] += np.random.default_rng(0).poisson(3, is_first.sum())
    adata.X = counts
    np.testing.assert_array_equal(purified(five(adata)).toarray()[is_first, 10], counts[is_first, 10])


def test_each_section_has_its_own_rate():
    parts = {"clean": cells(1200, 0), "much": cells(1200, 0.25, rng=1), "tiny": cells(12, 0.25, rng=2)}
    adata = ad.concat(parts, label="section", index_unique="-")
    adata = five(
        adata[np.random.default_rng(0).permutation(adata.n_obs)].copy(), library_key="section", batch_key="section"
    )
    assert nsf.get.spill(adata)["rate"].to_dict() == pytest.approx({"clean": 0, "much": 0.25, "tiny": 0}, abs=0.05)
    purified(adata)
    assert adata.obs[SHARE][adata.obs["section"] == "clean"].max() == 0
    assert leak_left(adata[adata.obs["section"] == "much"]) < 0.1


def test_three_dimensions_and_cells_that_share_a_place_or_have_no_counts_or_no_neighbors():
    adata = cells(n_axes=3)
    places, counts = adata.obsm["spatial"], adata.X.toarray()
    places[100:200], places[0], counts[1:4] = places[200:300], 1e4, 0
    counts[0, :20] = 3  # of two types
    adata.X = sp.csr_matrix(counts)
    clean = purified(adata := five(adata))
    assert leak_left(adata[300:]) < 0.15
    assert adata.obs[SHARE].iloc[:4].tolist() == pytest.approx([0, np.nan, np.nan, np.nan], nan_ok=True)
    assert clean[1:4].nnz == 0


def test_genes_outside_the_fit_are_purified_and_control_probes_are_zero():
    truth = cells()
    truth.X = truth.X.toarray()
    adata = with_features(truth, ["NegControlProbe_1"], np.ones((truth.n_obs, 1)))
    clean = purified(adata := five(adata, mask_var=np.arange(71) % 2 == 1))
    truth.layers[LAYER] = clean[:, :-1]
    assert leak_left(truth) < 0.15
    assert clean[:, -1].nnz == 0
    nsf.tl.extend(adata)
    assert abs(purified(adata) - clean).sum() < 1e-3 * clean.sum()


def test_a_subset_and_a_saved_fit_get_the_counts_of_the_whole(spilled, tmp_path):
    spilled.write_h5ad(path := tmp_path / "fit.h5ad")
    whole, rows = purified(spilled), np.random.default_rng(0).permutation(spilled.n_obs)[:300]
    assert_equal(purified(ad.read_h5ad(path)[rows].copy()[:, ::-1].copy()), whole[rows][:, ::-1])
    assert_equal(purified(ad.read_h5ad(path, backed="r")), whole)
    spilled.write_h5ad(path)
    assert_equal(ad.read_h5ad(path).layers[LAYER], whole)


def test_the_result_is_the_same_from_dask_and_on_one_core(spilled, tmp_path):
    adata = five(lazy(cells(), tmp_path / "counts.h5ad"), n_jobs=1)
    np.testing.assert_array_equal(*(each.uns["nsfh"]["model"]["fit"]["spill"]["own"] for each in (adata, spilled)))
    assert_equal(purified(adata), purified(spilled))


@pytest.mark.slow
def test_in_shards_on_a_cluster_with_a_factor_store(client, monkeypatch, tmp_path):
    in_tiles(monkeypatch, 700)
    adata = lazy(truth := cells(), tmp_path / "counts.zarr")
    nsf.tl.nsfh(adata, 5, factor_store=tmp_path / "factors.zarr", progress=False)
    truth.layers[LAYER] = purified(adata)
    nsf.tl.cell_types(adata)
    assert leak_left(truth) < 0.1
    assert adata.obs["nsfh_label"].nunique() == 5


@pytest.mark.slow
def test_a_resumed_fit_has_the_same_background(tmp_path):
    first, again = (fit(cells(background=0.15), "auto", checkpoint=tmp_path / "fit") for _ in range(2))
    assert first.uns["nsfh"]["factors"]["background"].sum() == 1
    assert_equal(purified(again), purified(first))


def test_a_projection_learns_the_spill_of_its_own_cells(spilled):
    nsf.tl.project(spilled, new := cells(1500, 0.3, rng=1), progress=False)
    purified(new)
    assert nsf.get.spill(new)["rate"].item() == pytest.approx(0.3, abs=0.05)
    assert leak_left(new) < 0.1


@pytest.mark.slow
def test_a_deconvolution_is_purified():
    adata, reference = cells(), cells(600, 0, rng=1)
    reference.obs["cell_type"] = reference.obs["type"].astype(str)
    nsf.tl.deconvolve(adata, reference, n_extra=0, progress=False)
    nsf.tl.purify(adata)
    assert leak_left(adata, "deconvolve_purified") < 0.15
    assert adata.uns["deconvolve"]["factors"]["spatial"].sum() == 1


def test_counts_that_are_no_whole_numbers_are_rounded_down():
    adata = cells(600)
    adata.X.data *= np.random.default_rng(0).uniform(0.9, 1.1, adata.X.nnz)
    clean = purified(adata := five(adata, check_values=False))
    assert (adata.X - clean).min() == 0 < clean.sum()


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [("fa", {}, "is real-valued"), ("pnmf", {}, "has no coordinates"), ("nsfh", {"spill": False}, "spill=False")],
)
def test_a_fit_that_cannot_know_of_spill_is_refused_and_nothing_changes(model, options, cause):
    adata = small()
    if model == "pnmf":
        del adata.obsm["spatial"]
    adata = fit(adata, 7, model, **options)
    before = list(adata.layers), list(adata.obs), list(adata.uns[model])
    with pytest.raises(ValueError, match=cause):
        nsf.tl.purify(adata)
    assert before == (list(adata.layers), list(adata.obs), list(adata.uns[model]))


def test_changed_counts_are_refused(spilled):
    spilled.X = spilled.X * 2
    with pytest.raises(ValueError, match="The counts have changed"):
        nsf.tl.purify(spilled)


def test_a_users_layer_is_kept_and_a_new_fit_removes_only_the_tools(spilled):
    spilled.layers[LAYER] = spilled.X * 3
    purified(spilled)
    assert_equal(spilled.layers[f"{LAYER}_old"], spilled.X * 3)
    again = five(spilled)
    assert LAYER not in again.layers
    assert SHARE not in again.obs
    assert f"{LAYER}_old" in again.layers


def test_purified_counts_are_fitted_only_by_name_and_then_stay(spilled):
    clean = purified(spilled)
    spilled.layers.pop("own"), spilled.layers.pop("made")
    spilled.X = spilled.X.log1p()
    with pytest.raises(ValueError, match="raw counts"):
        five(spilled)
    again = five(spilled, layer=LAYER)
    assert_equal(again.layers[LAYER], clean)
    with pytest.raises(ValueError, match="was made from purified counts"):
        nsf.tl.purify(again)
