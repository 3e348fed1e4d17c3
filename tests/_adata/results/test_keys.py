import anndata as ad
import numpy as np
import pytest
from helpers import assert_refused, fit, said

import nsf


@pytest.mark.parametrize(("slot", "name"), [("uns", "pca"), ("obsm", "X_pca"), ("varm", "pca_loadings")])
def test_another_tools_slot_is_not_overwritten(adata, slot, name):
    getattr(adata, slot)[name] = np.ones((adata.n_vars if slot == "varm" else adata.n_obs, 2))
    assert_refused(adata, rf"adata.{slot}\['{name}'\].* not .*an nsf fit", key_added="pca")


def test_what_concat_leaves_of_a_fit_is_replaced(adata):
    adata = ad.concat([fit(adata, 2, "fa")])
    assert not said(fit, adata, 2, "fa")
    del adata.obsm["X_fa"]
    assert "keeps it as 'fa_spatial_importance_old'" in said(fit, adata, 2, "fa")


def test_a_table_of_a_spatialdata_cannot_have_keys_that_differ_only_in_case(fitted):
    assert "X_NSFH" in fit(fitted, key_added="NSFH").obsm
    fitted.uns["spatialdata_attrs"] = {}
    assert_refused(fitted, "'X_NSFH' and 'X_nsfh'", key_added="NSFH")


def test_a_key_whose_slots_are_those_of_an_extension_is_refused(fitted):
    nsf.tl.extend(fitted)
    assert_refused(fitted, "holds what tl.extend has written", key_added="nsfh_all")
