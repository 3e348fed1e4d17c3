"""A reference as people have it gives the same types and counts as a clean one."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import lazy, said, with_reference

import nsf
from nsf._adata.inputs import reference as reader

SLIDE, CLEAN = with_reference(side=6)
SUMS = CLEAN.to_df().groupby(CLEAN.obs["cell_type"], observed=True).sum().T
MEANS = SUMS / 60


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


@pytest.mark.parametrize(("convert", "chunks"), [(sp.csr_matrix, (70, 60)), (sp.csc_matrix, (300, 7)), (None, (70, 7))])
def test_on_disk_by_rows_by_columns_or_dense_it_gives_the_same_sample(
    reference, convert, chunks, tmp_path, monkeypatch
):
    monkeypatch.setattr(reader, "_MOST_CELLS", 20)
    monkeypatch.setattr("nsf._core.counts.blocks.ENTRIES_PER_BLOCK", 300)
    expected, reference.obsm["spatial"] = read(reference).atlas.cells.toarray(), np.zeros((300, 2))
    chunked = lazy(reference, tmp_path / "x.zarr", convert or sp.csr_matrix.toarray, chunks)
    chunked.obs, reference.X = reference.obs, (convert or sp.csr_matrix.toarray)(reference.X)
    reference.write_h5ad(path := tmp_path / "reference.h5ad")
    for each in (chunked, ad.read_h5ad(path, "r"), ad.experimental.read_lazy(path)):
        np.testing.assert_array_equal(read(each).atlas.cells.toarray(), expected)


def test_only_the_sampled_rows_are_read(reference, monkeypatch):
    monkeypatch.setattr(reader, "_MOST_CELLS", 10)
    reference.X.data[reference.X.indptr[5]] = np.nan  # the second cell of its type
    assert len(read(reference).atlas.types) == 50
    reference.X.data[reference.X.indptr[299]] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        read(reference)


@pytest.mark.parametrize("gap", [None, "", "nan", "NA", "nan-{}", "NA.{}"])
def test_genes_with_no_name_match_nothing(reference, gap):
    slide, has_none = SLIDE.copy(), np.arange(60) % 3 > 0
    symbols = [(gap and gap.format(j)) if has_none[j] else f"Gene{j}" for j in range(60)]
    slide.var = pd.DataFrame({"symbol": symbols}, [f"ENSG{j}" for j in range(60)])
    reference.var = pd.DataFrame({"name": symbols}, list(map(str, range(60))))
    known = read(reference, slide)
    assert list(known.columns) == list(range(0, 60, 3))
    np.testing.assert_array_equal(known.atlas.sums, SUMS[::3])


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_antibodies_are_not_taken_for_their_genes(reference):
    kinds = {"feature_types": ["Gene Expression"] * 60 + ["Antibody Capture"] * 2}
    var = pd.DataFrame(kinds, [*reference.var_names, "Gene1", "Gene2"])
    both = ad.AnnData(np.c_[reference.X.toarray(), np.full((300, 2), 900)], reference.obs, var)
    cut = logged(reference)[:, :12].copy()
    cut.raw = both
    assert_clean(read(both))
    assert_clean(read(cut))
    del both.var["feature_types"]
    assert list(read(both).columns) == [0, *range(3, 60)]


@pytest.mark.parametrize(
    "word", ["Unknown", "unassigned", "NA", "Not assigned", "unlabeled cells", "Doublets", "?", -1]
)
def test_a_word_for_no_label_is_no_type(reference, word):
    both = ad.concat([reference, reference[:50]], index_unique="-")
    both.obs["cell_type"] = [*reference.obs["cell_type"], *[word] * 50]
    assert_clean(read(both))
    assert f"50 of the reference's cells for want of a label in obs['cell_type']: '{word}'." in said(read, both)
    assert list(read(MEANS.assign(**{str(word): MEANS.mean(axis=1)})).names) == list("ABCDE")


def test_types_that_only_sound_like_no_label_stay(reference):
    names = ["Unknown 2", "NK", "Unipolar brush cell", "Other", "Non-myelinating"]
    reference.obs["cell_type"] = reference.obs["cell_type"].cat.rename_categories(names)
    assert list(read(reference).names) == names


@pytest.mark.parametrize(
    ("name", "share"), [("spliced", 0.9), ("ambiguous", 0.1), ("first run", 0.3), ("counts", None)]
)
def test_a_part_of_the_counts_is_not_taken_for_all(reference, name, share):
    layered, counts = logged(reference), reference.X.toarray().astype(int)
    is_filled = np.arange(300)[:, None] < 200
    layered.layers[name] = counts * is_filled if share is None else np.random.default_rng(0).binomial(counts, share)
    with pytest.raises(ValueError, match=f"'{name}'. has only a part of the counts.*reference_layer"):
        read(layered)
    layered.layers["umi"] = counts
    assert_clean(read(layered))
    layered.raw = reference
    assert said(read, layered) == "nsf takes the reference's counts from reference.raw."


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


@pytest.mark.parametrize("table", [MEANS, MEANS.T, MEANS.iloc[::-1].rename(index=str.lower).reset_index()])
def test_a_table_either_way(table):
    known = read(table)
    assert list(known.names) == list("ABCDE")
    np.testing.assert_allclose(known.atlas.sums / known.atlas.sums.sum(), SUMS / SUMS.sum().sum(), rtol=1e-6)


def test_types_that_cannot_be_told_apart_are_named(reference):
    known = read(reference)
    assert said(known.warn_of_twins, known.atlas) == ""
    reference.obs["cell_type"] = np.where(np.arange(300) % 10 == 0, "A2", reference.obs["cell_type"])
    for each in (reference, MEANS.assign(A2=2 * MEANS["A"])):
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
