import numpy as np
import pytest
from helpers import fit, two_sections

import nsf


def test_slots(adata):
    before = adata.X.copy()
    mask = np.arange(adata.n_vars) >= 10
    assert nsf.tl.nsfh(adata, 7, n_spatial=4, mask_var=mask, key_added="k", progress=False) is None
    np.testing.assert_array_equal(adata.X, before)
    np.testing.assert_allclose(adata.obsm["X_k"].sum(0), 1)
    np.testing.assert_allclose(adata.varm["k_loadings"].sum(1), mask)
    assert list(adata.var["k_spatial_importance"].notna()) == list(mask)
    assert set(adata.uns["k"]) == {
        "params",
        "factors",
        "elbo",
        "converged",
        "diagnostics",
        "model",
        "versions",
        "format_version",
    }
    table = adata.uns["k"]["factors"]
    assert list(table.index) == [f"k_{i}" for i in range(1, 8)]
    assert table["share"][:4].is_monotonic_decreasing and table["share"][4:].is_monotonic_decreasing
    assert table["share"].sum() == pytest.approx(1)


def test_a_refit_leaves_nothing_stale():
    adata = fit(two_sections(), library_key="section", batch_key="section")
    nsf.tl.enrich(adata, {"set": adata.var_names[:30]})
    again, fresh = fit(adata, 3, "fa", key_added="nsfh"), fit(two_sections(), 3, "fa", key_added="nsfh")
    assert (set(again.varm), set(again.uns["nsfh"])) == (set(fresh.varm), set(fresh.uns["nsfh"]))
