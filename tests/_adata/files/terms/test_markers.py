import anndata as ad
import pandas as pd
import pytest
import scanpy as sc
from helpers import fit, matched, with_reference

import nsf
from nsf._adata.files.terms import markers


@pytest.fixture(scope="module")
def ranked():
    adata, reference = with_reference()
    sc.pp.normalize_total(reference)
    sc.pp.log1p(reference)
    sc.tl.rank_genes_groups(reference, "cell_type")
    return fit(adata, 5, "pnmf"), reference


def as_sets(ranking, fitted, most):
    var = pd.DataFrame(index=["z"])
    return markers.as_sets(ranking, var, var.index, fitted, most)


def test_the_markers_of_scanpy_name_the_factors_however_they_come(ranked, tmp_path):
    adata, reference = ranked
    reference.write_h5ad(tmp_path / "reference.h5ad")
    saved, frame = ad.read_h5ad(tmp_path / "reference.h5ad"), sc.get.rank_genes_groups_df(reference, None)
    first, *others = (nsf.tl.enrich(adata, each) for each in (reference, saved.uns["rank_genes_groups"], frame))
    for table in others:
        pd.testing.assert_frame_equal(table, first)
    partners = matched(adata.obsm["truth"].to_numpy(), adata.obsm["X_pnmf"])[1]
    assert list(first.groupby("factor")["term"].first().iloc[partners]) == list("ABCDE")


def test_a_set_has_what_is_surely_up_down_to_so_many_fitted_genes():
    table = pd.DataFrame({"group": 0, "names": ["a", "b", None, "c", "d", "e"], "scores": [9, 8, 7, 6, 5, -9]})
    assert list(as_sets(table, {"A", "C", "D", "E"}, 2)["0"]) == ["a", "b", "c"]
    assert list(as_sets(table.assign(pvals_adj=[0, 0, 0, 0.5, 0, 0]), {"A"}, 9)["0"]) == ["a", "b", "d"]
    with pytest.raises(ValueError, match="No gene is up"):
        as_sets(table.assign(pvals_adj=1), {"A"}, 9)
    with pytest.raises(KeyError, match=r"Run scanpy\.tl\.rank_genes_groups"):
        as_sets(ad.AnnData(), {"A"}, 9)


def test_gene_sets_that_happen_to_have_such_a_name_stay():
    sets = {"names": ["a"], "scores": ["b"]}
    assert as_sets(sets, {"A"}, 9) is sets


@pytest.mark.parametrize("in_raw", [False, True])
def test_markers_match_under_ids_on_either_side(ranked, in_raw):
    adata, reference = (each.copy() for each in ranked)
    expected, ids = nsf.tl.enrich(adata, reference), [f"ENSG{j:011}" for j in range(60)]
    reference.var = pd.DataFrame({"feature_name": reference.var_names}, ids)
    if in_raw:
        reference.raw = reference.copy()
        reference = reference[:, :9].copy()
    sc.tl.rank_genes_groups(reference, "cell_type")
    pd.testing.assert_frame_equal(nsf.tl.enrich(adata, reference), expected)
    adata.var["gene_ids"] = ids
    pd.testing.assert_frame_equal(nsf.tl.enrich(adata, sc.get.rank_genes_groups_df(reference, None)), expected)


def test_antibodies_nameless_genes_and_unlabelled_cells_make_no_markers():
    kinds = ["Antibody Capture", "Gene Expression", "Gene Expression"]
    cells = ad.AnnData(var=pd.DataFrame({"feature_types": kinds}, ["CD4", "nan", "CD3E"]))
    table = pd.DataFrame({"group": ["T", "T", "T", "Unknown"], "names": [*cells.var_names, "CD3E"], "scores": 1})
    cells.uns["rank_genes_groups"] = table
    assert {group: list(genes) for group, genes in as_sets(cells, {"CD4"}, 9).items()} == {"T": ["CD3E"]}


def test_the_one_ranking_that_logreg_gives_for_two_groups_is_refused(ranked):
    adata, reference = ranked
    two = reference[reference.obs["cell_type"].isin(["A", "B"])].copy()
    sc.tl.rank_genes_groups(two, "cell_type", method="logreg")
    for each in (two, two.uns["rank_genes_groups"], sc.get.rank_genes_groups_df(two, None)):
        with pytest.raises(ValueError, match=r"one ranking by logreg.*wilcoxon"):
            nsf.tl.enrich(adata, each)
