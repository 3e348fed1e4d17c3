"""Counts in any container give one result, and what is not counts is refused."""

import anndata as ad
import numpy as np
import pytest
import scipy.sparse as sp
from anndata import AnnData
from helpers import assert_refused, assert_same_fit, first_is_quick, fit

import nsf
from nsf._adata.counts import find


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
    nsf.tl.nsfh(backed, 7, progress=False)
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
    assert "X_nsfh" in fit(adata, check_values=False).obsm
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
