"""Coordinates, size factors and the choice of genes."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import assert_refused, assert_same_fit, dataset, fit, small

import nsf


@pytest.mark.parametrize(
    ("convert", "unit"),
    [
        (lambda c: c.astype(np.uint8), 1),
        (lambda c: c * 137.3 + [1e7, -5e6], 137.3),
        (lambda c: c * 1e-9, 1e-9),
        (lambda c: (c * 0.1 + 7).astype(np.float32), 0.1),
        (lambda c: pd.DataFrame(c, index=small().obs_names).astype("Int64"), 1),
    ],
)
def test_coordinates_in_any_unit(adata, fitted, convert, unit):
    adata.obsm["spatial"] = convert(adata.obsm["spatial"])
    adata = fit(adata)
    assert_same_fit(adata, fitted, rtol=0)
    scales = [each.uns["nsfh"]["factors"]["length_scale"] for each in (adata, fitted)]
    np.testing.assert_allclose(scales[0], unit * scales[1], rtol=1e-4)


def test_default_genes(adata):
    def n_fitted():
        return fit(adata, 3).var["nsfh_spatial_importance"].count()

    adata.var["highly_variable"] = np.arange(120) < 50
    assert n_fitted() == 120
    nsf.pp.highly_deviant_genes(adata, n_top_genes=30)
    assert n_fitted() == 30
    adata = small(side=6, n_genes=2100)
    assert n_fitted() == 2000


def test_a_series_is_matched_by_name(adata):
    depths = pd.Series(np.linspace(0.5, 2, adata.n_obs), adata.obs_names)
    assert_same_fit(fit(adata, size_factors=depths[::-1]), fit(adata, size_factors=depths.to_numpy()), rtol=0)


def test_bad_coordinates(adata):
    adata.obsm["same"], adata.obsm["many"] = np.ones((adata.n_obs, 2)), np.ones((adata.n_obs, 4))
    adata.obsm["words"] = pd.DataFrame({"x": "left"}, index=adata.obs_names)
    adata.obsm["spatial"][[4, 5], 1] = np.nan, np.inf
    assert_refused(adata, "2 of 324 rows: 'spot_4'")
    for key, message in {"same": "distinct locations", "many": "1, 2 or 3 columns", "words": "numeric"}.items():
        assert_refused(adata, message, spatial_key=key)


def test_a_mask_that_was_chosen_on_one_of_the_sections_is_no_mask():
    nsf.pp.highly_deviant_genes(first := small(), n_top_genes=30)
    joint = ad.concat([first, small(1)], label="section", index_unique="-", merge="first")
    assert dataset(joint, mask_var="auto").counts.shape[1] == 120
    nsf.pp.highly_deviant_genes(joint, n_top_genes=30)
    assert [dataset(each, mask_var="auto").counts.shape[1] for each in (joint, joint[::2])] == [30, 30]
