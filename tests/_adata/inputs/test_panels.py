"""Zeros that stand for "not measured"."""

import anndata as ad
import numpy as np
import pytest
from helpers import assert_refused, assert_same_fit, dataset, fit, said, two_sections

import nsf


@pytest.fixture
def both():
    adata = two_sections()
    del adata.obs["size_factor"]
    adata.obsm["spatial"][324:] += 30
    return adata


def joined(adata, first=slice(100), second=slice(20, None)):
    return ad.concat([adata[:324, first], adata[324:, second]], join="outer", fill_value=0)[:, adata.var_names].copy()


@pytest.mark.parametrize("key", [None, "library_key", "batch_key"])
def test_the_result_is_that_of_the_shared_genes(both, key):
    both.obs.columns = ["which"]
    adata, options = joined(both), {key: "which"} if key else {}
    message = said(nsf.tl.nsfh, adata, 7, n_spatial=4, progress=False, **options)
    assert "no counts at all in 'a', 'b' of adata.obs" in message and "'gene_2' and 37 more" in message
    assert_same_fit(adata[:, 20:100], fit(both[:, 20:100].copy(), **options), rtol=0)
    assert not adata.varm["nsfh_loadings"][:20].any()
    assert not said(dataset, both, mask_var="auto", **options)


def test_preprocessing_leaves_them_out_too(both):
    adata, shared = joined(both), both[:, 20:100].copy()
    for each in (adata, shared):
        nsf.pp.size_factors(each)
        nsf.pp.highly_deviant_genes(each, n_top_genes=90)
    assert adata.obs["size_factor"].equals(shared.obs["size_factor"])
    assert list(adata.var_names[adata.var["highly_deviant"]]) == list(shared.var_names)


def test_a_mask_or_the_key_keeps_true_zeros(both):
    both.X[:324, :5] = 0
    assert dataset(both, mask_var=None).counts.shape[1] == 115
    with pytest.warns(UserWarning, match="keeps 5 of them"):
        assert dataset(both, mask_var=np.ones(120, bool)).counts.shape[1] == 120
    assert dataset(both, panel_key=None).counts.shape[1] == 120


def test_a_few_silent_genes_are_no_panel_unless_the_user_says_so(both):
    both.X[:324, :2] = 0
    assert not said(dataset, both, library_key="section")
    assert dataset(both, library_key="section").counts.shape[1] == 120
    assert dataset(both, panel_key="section").counts.shape[1] == 118
    assert_refused(both, "Set `panel_key`", panel_key="other")


@pytest.mark.parametrize("column", ["roi", "zone"])
def test_regions_of_one_tissue_are_no_panels(adata, column):
    adata.obs[column] = np.repeat(["tumor", "margin", "stroma"], 108)
    adata.X[:108, :10] = 0
    assert not said(dataset, adata) and not said(nsf.pp.size_factors, adata)
    assert dataset(adata).counts.shape[1] == 120


def test_the_steps_of_one_analysis_say_it_once(both, caplog):
    nsf.pp.size_factors(adata := joined(both))
    nsf.pp.highly_deviant_genes(adata)
    dataset(adata, mask_var="auto")
    assert caplog.text.count("pass panel_key=None") == 1
    nsf.pp.size_factors(joined(both))
    assert caplog.text.count("pass panel_key=None") == 2


def test_later_tools_follow_the_key_of_the_fit(both):
    both.X[:324, :5] = 0
    fitted = fit(both, panel_key=None, mask_var=np.arange(120) > 2)
    assert not said(nsf.tl.extend, fitted) and not said(nsf.tl.spatial_genes, fitted)
    assert not said(nsf.tl.stability, fitted, n_runs=1, progress=False)


def test_panels_with_nothing_in_common(both):
    assert_refused(joined(both, slice(60), slice(60, None)), "Fit each panel on its own", library_key="section")


def test_a_projection_does_not_take_them_for_zeros(both):
    reference, new = fit(both[:324].copy()), joined(both)[324:].copy()
    with pytest.warns(UserWarning, match="20 of the 120 fitted genes are missing"):
        expected = nsf.tl.project(reference, new[:, 20:], progress=False, copy=True)
    with pytest.warns(UserWarning, match="20 of the 120 fitted genes are missing"):
        nsf.tl.project(reference, new, progress=False)
    assert_same_fit(new[:, 20:], expected, rtol=0)


def test_fields_of_view_and_regions_have_one_panel(both):
    both.obs.columns = ["fov"]
    both.obs["cell_type"] = both.obs["domain"] = both.obs["fov"]
    assert dataset(joined(both), mask_var="auto").counts.shape[1] == 120
