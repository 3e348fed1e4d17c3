import anndata as ad
import numpy as np
import pandas as pd
import pytest
from cells import RAISED, discoveries, patients, tumor
from helpers import lazy, said

import nsf

HOT = {("T", "tumor", "hot")}


def run(adata, **options):
    return nsf.tl.neighborhood_genes(adata, "kind", **options)


def found(table):
    return discoveries(table, "group", "near", "gene")


def assert_same(left, right):
    by_name = (table.set_index(["group", "near", "gene"]).sort_index() for table in (left, right))
    pd.testing.assert_frame_equal(*by_name, rtol=1e-3, atol=1e-4)


def test_a_response_is_found_but_neither_spill_nor_a_smooth_gene():
    table = run(adata := tumor(10_000))
    assert found(table) == HOT and 1 < table["ci_low"][0] < table["log2_fold_change"][0] < table["ci_high"][0] < 1.9
    np.testing.assert_array_equal(table["pvalue"] < 0.05, table["ci_low"] * table["ci_high"] > 0)
    marker = adata[adata.obs["kind"] == "T", "g0"]
    assert marker[marker.obs["away"] < 8].X.mean() > 2 * marker.X.mean()  # as a plain test would find


def test_with_nothing_planted_the_level_holds():
    tables = [run(tumor(fold=1, rng=seed)) for seed in range(5)]
    assert not any(map(found, tables)) and 0.005 < (pd.concat(tables)["pvalue"] < 0.05).mean() < 0.05


def test_a_kind_that_only_lies_where_the_cause_does_is_not_blamed():
    adata = tumor(10_000)
    is_cuff = (adata.obs["kind"] == "stroma") & (adata.obs["away"] < 25)
    adata.obs["kind"] = adata.obs["kind"].astype(str).mask(is_cuff, "cuff")
    assert found(run(adata)) == HOT


def test_a_response_is_found_where_no_marker_shows_how_much_spills():
    assert found(run(tumor()[:, 40:].copy())) == HOT


def test_a_radius_reaches_beyond_the_cells_that_touch():
    adata = tumor(10_000, 1)
    counts, is_wide = adata.X.toarray(), (adata.obs["kind"] == "T") & adata.obs["away"].between(15, 40)
    counts[is_wide, -3] *= 3
    adata.X = counts
    assert found(run(adata, radius=42)) == HOT
    assert not found(run(adata).query("log2_fold_change > 0"))


def test_the_labels_of_a_fit_are_the_default(spilled):
    with pytest.raises(KeyError, match=r"Run nsf\.tl\.cell_types"):
        nsf.tl.neighborhood_genes(spilled)
    nsf.tl.cell_types(spilled, 5)
    labels = spilled.obs.groupby("type")["nsfh_label"].agg(lambda own: own.mode()[0])
    assert (labels[0], labels[1], RAISED) in found(nsf.tl.neighborhood_genes(spilled))


def test_cells_with_no_label_are_neighbors_but_no_group():
    adata = tumor()
    adata.obs["kind"] = adata.obs["kind"].astype(object).replace({"stroma": None, "B": "unknown"})
    table = run(adata)
    assert {*table["group"], *table["near"]} == {"T", "tumor"} and found(table) == HOT


def test_units_storage_and_cores_change_nothing(tmp_path):
    expected = run(adata := tumor(), radius=20)
    adata.obsm["spatial"] = 1e-3 * adata.obsm["spatial"] + 7
    streamed = lazy(adata, tmp_path / "a.h5ad")
    streamed.obs["kind"] = adata.obs["kind"]
    assert_same(run(streamed, radius=0.02, n_jobs=1), expected)


def test_long_data_are_summed_in_runs(monkeypatch):
    monkeypatch.setattr("nsf._core.runtime.chunks.CACHED_ROWS", 300)
    assert found(run(tumor(10_000))) == HOT


def test_what_is_left_out_is_named():
    adata = tumor()
    kinds = adata.obs["kind"].astype(str).mask(adata.obs["away"] > 200, "rim")
    adata.obs["kind"] = kinds.mask(np.arange(adata.n_obs) % 900 == 0, "rare")
    message = said(run, adata)
    assert "are left out: 'rare'" in message and "'rim near tumor'" in message
    table = adata.uns["nsfh_neighborhood_genes"]["table"]
    assert "rare" not in {*table["group"], *table["near"]} and table.query("group == 'rim' and near == 'tumor'").empty


def test_the_sample_is_the_unit():
    assert found(run(patients([3] * 8), sample_key="patient")) == HOT
    one = patients([12, 1, 1, 1, 1, 1])
    assert found(run(one)) == HOT and not found(run(one, sample_key="patient"))


def test_a_condition_is_compared_between_samples():
    adata = patients([1] * 6 + [5] * 6)
    table = run(adata, sample_key="patient", condition="treated")
    assert found(table) == HOT and list(table.loc[0, ["condition", "reference"]]) == ["True", "False"]
    assert 1.5 < table["log2_fold_change"][0] < np.log2(5)
    assert not found(run(patients([3] * 8), sample_key="patient", condition="treated"))


def test_a_sample_without_the_pair_takes_no_part():
    adata = patients([3] * 6)
    lacking = adata[(adata.obs["patient"] != "0") | (adata.obs["kind"] != "tumor")].copy()
    rows = (
        run(each, sample_key="patient").iloc[0, :7] for each in (lacking, adata[adata.obs["patient"] != "0"].copy())
    )
    pd.testing.assert_series_equal(*rows, rtol=0.05, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"groupby": "type"}, KeyError, "Set `groupby`.*'kind'"),
        ({"groupby": "away"}, ValueError, "different values"),
        ({"radius": 0.02}, ValueError, "unit of the coordinates"),
        ({"radius": 20_000}, ValueError, "unit of the coordinates"),
        ({"radius": np.nan}, ValueError, "unit of the coordinates"),
        ({"radius": "20 µm"}, TypeError, "must be a number"),
        ({"radius": 400}, ValueError, "No pair"),
        ({"min_cells": 10**5}, ValueError, "a pair needs two"),
        ({"condition": "treated"}, ValueError, "`sample_key`"),
        ({"paired": True}, ValueError, "belong to a `condition`"),
        ({"sample_key": "study"}, ValueError, "one sample"),
        ({"sample_key": "section"}, ValueError, "no independent replicates"),
        ({"layer": "counts"}, KeyError, "counts"),
    ],
)
def test_refusals_change_nothing(options, error, message):
    adata = patients([1] * 2)
    adata.obs["study"], adata.obs["section"] = "one", np.arange(adata.n_obs) // 1250
    before = adata.obs.copy()
    with pytest.raises(error, match=message):
        nsf.tl.neighborhood_genes(adata, **{"groupby": "kind"} | options)
    assert not adata.uns and adata.obs.equals(before)


def test_rows_that_are_sorted_by_kind_are_no_sections():
    adata = tumor()
    assert found(run(adata[adata.obs["kind"].argsort()].copy())) == HOT


def test_a_result_goes_with_the_labels_that_it_was_made_from(spilled):
    nsf.tl.cell_types(spilled, 5)
    nsf.tl.neighborhood_genes(spilled)
    nsf.tl.colocalization(spilled, "type")
    nsf.tl.cell_types(spilled, 4)
    assert "nsfh_neighborhood_genes" not in spilled.uns and "nsfh_colocalization" in spilled.uns


def test_a_view_and_the_users_own_entry_are_kept():
    adata = ad.AnnData(
        (made := tumor()).X, made.obs, made.var, {"nsfh_neighborhood_genes": {"mine": 1}}, obsm=made.obsm
    )
    run(view := adata[10:])
    assert list(adata.uns) == ["nsfh_neighborhood_genes"] and view.uns["nsfh_neighborhood_genes_old"] == {"mine": 1}


def test_a_modest_change_of_a_gene_that_the_neighbor_has_too_is_found_with_many_samples():
    assert found(run(patients([1.6] * 16), sample_key="patient")) == HOT


def test_a_group_that_is_spelled_like_a_gap_is_named():
    adata = tumor()
    adata.obs["kind"] = adata.obs["kind"].cat.rename_categories({"B": "NA"})
    assert "'NA' say that there is none" in said(run, adata)
