"""Counts in any container give one result, and what is not counts is refused."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from anndata import AnnData
from helpers import assert_refused, assert_same_fit, first_is_quick, fit, said

import nsf
from nsf._adata import results
from nsf._adata.inputs.counts import find


def with_repeats_and_stored_zeros(x):
    doubled = sp.csr_matrix(np.hstack([x // 2, x - x // 2]) + 1)
    return sp.csr_matrix((doubled.data - 1, doubled.indices % x.shape[1], doubled.indptr), shape=x.shape)


@pytest.mark.parametrize(
    "convert",
    [
        *(sp.csr_matrix, sp.csc_matrix, sp.csr_array, sp.csc_array, np.asfortranarray, with_repeats_and_stored_zeros),
        *(lambda x, t=t: x.astype(t) for t in (np.uint8, np.int64, np.uint64, np.float16, np.float64, np.longdouble)),
        lambda x: sp.csr_matrix(x.astype(np.int8)),
    ],
)
def test_containers_and_types(adata, fitted, convert):
    adata.X = convert(adata.X)
    stored = getattr(adata.X, "nnz", None)
    assert_same_fit(fit(adata), fitted, rtol=0)
    assert getattr(adata.X, "nnz", None) == stored


@pytest.mark.slow
@pytest.mark.parametrize("convert", [np.asarray, sp.csr_matrix, sp.csc_matrix])
@pytest.mark.parametrize("view", [False, True])
def test_backed_files(adata, fitted, convert, view, tmp_path):
    adata.X = convert(adata.X)
    adata.write_h5ad(tmp_path / "a.h5ad")
    backed = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    backed = backed[:] if view else backed
    nsf.tl.nsfh(backed, 7, n_spatial=4, progress=False)
    assert_same_fit(backed, fitted, rtol=0)
    assert view or backed.isbacked


@pytest.mark.parametrize("place", first_is_quick(["layer", "raw", "both"]))
def test_finds_the_counts_beside_normalized_data(adata, place, caplog):
    del adata.obs["size_factor"]
    clean = fit(adata[:, :9:-1].copy())
    if place != "raw":
        adata.layers["umi"] = adata.X.copy()
    if place != "layer":
        adata.raw = adata.copy()
    adata = adata[:, :9:-1].copy()
    adata.X = np.log1p(adata.X) - 1
    assert_same_fit(fit(adata), clean, rtol=0)
    assert ("adata.raw" if place == "raw" else "adata.layers['umi']") in caplog.text


@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "NaN"), (np.inf, "NaN or infinite"), (-1, "negative"), (0.5, "not whole")]
)
def test_bad_counts(adata, value, cause):
    adata.X[[300, 7], [2, 9]] = value
    assert_refused(adata, f"2 of the values in adata.X are {cause}.*'spot_7'.*'gene_9'")


def test_no_counts_or_too_many(adata):
    counts, adata.X = adata.X, np.log1p(adata.X)
    assert_refused(adata, "check_values=False")
    assert_refused(adata, "look normalized or logged", check_values=False)
    adata.layers["a"], adata.layers["b"] = counts, counts
    assert_refused(adata, r"layers\['a'\].*layers\['b'\].*Choose with `layer`")
    adata.X = counts * 0
    assert_refused(adata, "all zero")
    assert_refused(AnnData(obs=adata.obs, var=adata.var, obsm=adata.obsm), "no counts")
    assert_refused(adata[:0], "empty")


def test_damaged_counts_are_not_taken_for_normalized_ones(adata):
    adata.layers["umi"] = adata.X.copy()
    adata.X[0, :3] = np.nan, np.inf, np.nan
    assert_refused(adata, "3 of the values in adata.X are NaN or infinite")
    adata.X[1, 0] = 0.5
    assert find(adata, None).source == "layers/umi"


@pytest.mark.parametrize(
    ("options", "allowed"), [({}, []), ({"check_values": False}, [0.5]), ({"continuous": True}, [0.5, -1])]
)
@pytest.mark.parametrize("value", [np.nan, 1e20, -1, 0.5])
def test_which_faults_are_allowed(adata, options, allowed, value):
    adata.X[0] = value
    if value in allowed:
        assert find(adata, None, **options).totals.by_observation[0] == 120 * value
    else:
        with pytest.raises(ValueError, match="120 of the values"):
            find(adata, None, **options)


def scaled(x):
    return 1e4 * x / x.sum(1, keepdims=True)


@pytest.mark.parametrize("place", ["layer", "raw"])
@pytest.mark.parametrize(
    "normalize",
    [
        scaled,
        np.log1p,
        lambda x: np.log1p(scaled(x)),
        lambda x: np.log2(1 + scaled(np.hstack([x, x[:, :9]]))[:, :-9]),
        lambda x: (x - x.mean(0)) / x.std(0),
    ],
)
def test_corrected_counts_beat_normalized_ones(adata, normalize, place, caplog):
    counts, adata.X = adata.X, np.maximum(adata.X - 0.05 * adata.X.mean(0), 0)
    adata.layers["logged"] = np.log1p(scaled(counts))
    assert not said(find, adata, None, check_values=False)
    if place == "raw":
        adata.raw = adata.copy()
    else:
        adata.layers["soupx"] = adata.X.copy()
    adata.X = normalize(counts)
    assert find(adata, None, check_values=False).source == {"raw": "raw", "layer": "layers/soupx"}[place]
    assert "does not hold raw counts" in caplog.text


def test_corrected_counts_in_x_stay_and_logged_ones_are_refused(adata):
    adata.layers["counts"], adata.X = adata.X, adata.X * 0.9
    adata.uns["log1p"] = {"base": None}
    assert find(adata, None, check_values=False).source == "X"
    adata.X = np.log1p(adata.X + np.random.default_rng(0).random(adata.shape))  # only the mark shows it
    assert find(adata, None, check_values=False).source == "layers/counts"
    assert find(adata, None, continuous=True).source == "X"
    del adata.layers["counts"]
    with pytest.raises(ValueError, match="look normalized or logged"):
        find(adata, None, check_values=False)


@pytest.mark.filterwarnings("ignore:Variable names")
@pytest.mark.parametrize("story", ["made unique", "renamed", "from Seurat"])
def test_raw_with_other_names(adata, story):
    raw = adata.copy()
    if story == "made unique":
        raw.var_names = adata.var_names = ["twin", "twin", *adata.var_names[2:]]
        adata.var_names_make_unique()
    elif story == "renamed":
        adata.var["gene_ids"], adata.var_names = adata.var_names, adata.var_names.str.upper()
    else:
        raw.var = raw.var.rename_axis("_index").reset_index().rename(index=str)
    adata.raw = raw
    adata = adata[:, :0:-1].copy()
    counts, adata.X = adata.X, np.log1p(adata.X)
    np.testing.assert_array_equal(find(adata, None).blocks.load().toarray(), counts)
    adata.var = pd.DataFrame(index="other " + adata.var_names)
    assert_refused(adata, r"adata.raw.to_adata\(\)")


def test_choosing_among_several_matrices(adata):
    adata.raw = adata.copy()
    adata.layers["spliced"], adata.X = adata.X // 2, np.log1p(adata.X)
    assert_refused(adata, "layer='raw'")
    assert results.read(fit(adata, layer="raw"), None, None).find_counts().source == "raw"
    adata.layers["counts"] = adata.raw.X + 1
    assert find(adata, None).source == "layers/counts"


def test_positions_are_not_taken_for_names_in_raw(adata):
    adata.var = adata.var.rename_axis("features").reset_index().rename(index=str)
    adata.raw = adata.copy()
    adata = adata[:, 60:].copy()
    adata.var_names = [str(position) for position in range(60)]
    counts, adata.X = adata.X, np.log1p(adata.X)
    adata.layers["detected"] = counts > 0
    np.testing.assert_array_equal(find(adata, None).blocks.load().toarray(), counts)


def test_any_other_transformation_is_at_least_mentioned(adata):
    adata.layers["counts"], adata.X = adata.X, np.sqrt(adata.X + 0.1)
    assert "name adata.layers['counts'] with `layer`" in said(find, adata, None, check_values=False)
    adata.layers["counts"] *= 0.9
    assert find(adata, None, check_values=False).source == "layers/counts"
