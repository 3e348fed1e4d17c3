"""A reference as people have it gives the same types and counts as a clean one."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import said, with_reference

import nsf
from nsf._adata.inputs import reference as reader

SLIDE, CLEAN = with_reference(side=6)
SUMS = CLEAN.to_df().groupby(CLEAN.obs["cell_type"], observed=True).sum().T


@pytest.fixture
def reference():
    return CLEAN.copy()


def read(reference, adata=SLIDE, layer=None, min_cells=10, check_values=True):
    return reader.read(reference, adata, "cell_type", layer, min_cells, check_values=check_values)


def assert_clean(known):
    assert list(known.names) == list("ABCDE") and list(known.columns) == list(range(60))
    np.testing.assert_array_equal(known.atlas.sums, SUMS)


def logged(reference):
    return ad.AnnData(reference.X.log1p(), reference.obs.copy(), reference.var.copy())


def test_a_clean_one_draws_no_message(reference):
    assert said(read, reference) == ""
    assert_clean(read(reference[:, ::-1]))


@pytest.mark.parametrize("dense", [False, True])
def test_backed(reference, dense, tmp_path):
    reference.X = reference.X.toarray() if dense else reference.X
    reference.write_h5ad(tmp_path / "reference.h5ad")
    assert_clean(read(ad.read_h5ad(tmp_path / "reference.h5ad", backed="r")))


def test_genes_in_another_case_or_by_versioned_ids(reference):
    slide, ids = SLIDE.copy(), [f"ENSG{j:011}" for j in range(60)]
    reference.var_names = reference.var_names.str.upper()
    assert_clean(read(reference))
    reference.var["symbol"], reference.var_names = reference.var_names, [f"{each}.7" for each in ids]
    assert_clean(read(reference))
    slide.var["gene_ids"], reference.var = ids, reference.var[[]]
    assert_clean(read(reference, slide))


def test_of_two_genes_with_one_name_the_exact_or_the_larger_counts(reference):
    others = ad.AnnData(reference.X[:, :2].multiply([[0, 9]]).tocsr(), reference.obs, {"var_names": ["Gene0", "GENE1"]})
    with pytest.warns(UserWarning, match="not unique"):
        both = ad.concat([others, reference], axis=1, merge="same")
    assert_clean(read(both))


def test_counts_beside_a_normalized_x(reference, tmp_path):
    layered, cut = logged(reference), logged(reference)[:, :12].copy()
    layered.layers["spliced"], layered.layers["counts"], cut.raw = reference.X * 2, reference.X, reference
    cut.write_h5ad(tmp_path / "cut.h5ad")
    for each, where in [(layered, "layers['counts']"), (cut, "raw"), (ad.read_h5ad(tmp_path / "cut.h5ad", "r"), "raw")]:
        assert said(read, each) == f"nsf takes the reference's counts from reference.{where}."
        assert_clean(read(each))
    np.testing.assert_array_equal(read(layered, layer="spliced").atlas.sums, 2 * SUMS)


def test_fractions_pass_only_when_asked(reference):
    with pytest.raises(ValueError, match="no raw counts"):
        read(logged(reference), check_values=False)
    reference.X = reference.X / 4
    np.testing.assert_array_equal(read(reference, check_values=False).atlas.sums, SUMS / 4)
    with pytest.raises(ValueError, match=r"no raw counts: reference\.X has values that are not whole.*reference_layer"):
        read(reference)


def test_what_is_left_out_is_told(reference):
    labels = reference.obs["cell_type"].to_numpy(object, copy=True)
    labels[:4], labels[4:7], labels[7:19] = [None, np.nan, "", "nan"], "few", "silent"
    reference.obs["cell_type"] = pd.Categorical(labels).add_categories("unused")
    reference.X = reference.X.multiply((labels != "silent")[:, None]).tocsr()
    message = said(read, reference[:, 2:])
    for part in ("4 of the reference's cells", "under 10 cells: 'few'.", "shared genes: 'silent'", "'Gene0', 'Gene1'"):
        assert part in message
    known = read(reference[:, 2:])
    assert list(known.names) == list("ABCDE") and len(known.atlas.types) == 300 - 19
    assert "few" in read(reference, min_cells=3).names


def test_numbered_clusters_become_names(reference):
    reference.obs["cell_type"] = np.where(np.arange(300) == 0, np.nan, np.arange(300) % 5)
    assert list(read(reference).names) == list("01234")
    reference.obs["cell_type"] = [1, "1", "a"] * 100
    assert np.bincount(read(reference).atlas.types).tolist() == [200, 100]


def test_a_large_type_is_sampled_evenly(reference, monkeypatch):
    monkeypatch.setattr(reader, "_MOST_CELLS", 20)
    atlas = read(reference).atlas
    assert np.bincount(atlas.types).tolist() == [20] * 5
    np.testing.assert_array_equal(atlas.cells[[-1]].toarray(), reference.X[-1].toarray())


@pytest.mark.parametrize("table", [SUMS, SUMS.T, SUMS.iloc[::-1].rename(index=str.lower).reset_index()])
def test_a_table_either_way(table):
    known = read(table)
    assert list(known.names) == list("ABCDE")
    np.testing.assert_allclose(known.atlas.sums / known.atlas.sums.sum(), SUMS / SUMS.sum().sum(), rtol=1e-6)


def test_types_that_cannot_be_told_apart_are_named(reference):
    known = read(reference)
    assert said(known.warn_of_twins, known.atlas) == ""
    reference.obs["cell_type"] = np.where(np.arange(300) % 10 == 0, "A2", reference.obs["cell_type"])
    for each in (reference, SUMS.assign(A2=2 * SUMS["A"])):
        known = read(each)
        assert "apart: 'A' and 'A2'. Trust only their sum" in said(known.warn_of_twins, known.atlas)


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        (CLEAN[:, :7], ValueError, r"Too few shared genes.* only 7 of.*The slide has 'Gene0'"),
        (logged(CLEAN), ValueError, "no raw counts"),
        (ad.AnnData(CLEAN.X * 0, CLEAN.obs), ValueError, r"reference\.X is all zero"),
        (ad.AnnData(obs=CLEAN.obs, var=CLEAN.var), ValueError, "it has no matrix"),
        (ad.AnnData(CLEAN.X), KeyError, r"'cell_type' is not in reference\.obs. Set `cell_type_key`"),
        (CLEAN[::5], ValueError, "needs from 2 to 1,000 types, but 1"),
        (CLEAN[:20], ValueError, "lower `min_cells`"),
        (SUMS - 50, ValueError, "not scaled, not logged"),
        (SUMS * 0, ValueError, "Too few shared genes"),
        (SUMS.rename(columns={"A": "B"}), ValueError, "several profiles named 'B'"),
        (pd.DataFrame(), ValueError, "needs from 2 to 1,000 types, but 0"),
        ("reference.h5ad", TypeError, "not str. See anndata.read_h5ad"),
    ],
)
def test_a_bad_one_is_refused_and_nothing_is_changed(bad, error, message):
    adata = SLIDE.copy()
    with pytest.raises(error, match=message):
        nsf.tl.deconvolve(adata, bad)
    assert not adata.uns and adata.obs.empty and not adata.varm
