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
    assert list(markers.as_sets(table, {"A", "C", "D", "E"}, 2)["0"]) == ["a", "b", "c"]
    assert list(markers.as_sets(table.assign(pvals_adj=[0, 0, 0, 0.5, 0, 0]), {"A"}, 9)["0"]) == ["a", "b", "d"]
    with pytest.raises(ValueError, match="No gene is up"):
        markers.as_sets(table.assign(pvals_adj=1), {"A"}, 9)
    with pytest.raises(KeyError, match=r"Run scanpy\.tl\.rank_genes_groups"):
        markers.as_sets(ad.AnnData(), {"A"}, 9)


def test_gene_sets_that_happen_to_have_such_a_name_stay():
    sets = {"names": ["a"], "scores": ["b"]}
    assert markers.as_sets(sets, {"A"}, 9) is sets
