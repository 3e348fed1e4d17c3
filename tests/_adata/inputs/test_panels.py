"""Zeros that stand for "not measured"."""

import anndata as ad
import numpy as np
import pytest
from helpers import assert_refused, assert_same_fit, cohort, dataset, fit, matched, said, two_sections, with_features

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


def test_genes_that_one_sample_lacks_are_no_guess(both):
    both.X[:324, :5] = 0
    for mask in ("auto", None, np.ones(120, bool)):
        assert_refused(both, r"'a' of adata.obs\['section'\].*panel_key=None.*panel_key='section'", mask_var=mask)
    assert dataset(both, panel_key=None).counts.shape[1] == 120
    assert dataset(both, panel_key="section", mask_var=np.ones(120, bool)).counts.shape[1] == 115
    both.obs.columns = ["gene_panel"]
    assert dataset(both).counts.shape[1] == 115


def with_infection(adata):
    """Five genes that are on in a focus of the second section, and nowhere else."""
    focus = np.hypot(*(adata.obsm["spatial"] - 38).T) < 4
    counts = np.random.default_rng(0).poisson(30 * focus[:, None], (adata.n_obs, 5))
    return with_features(adata, [f"virus_{j}" for j in range(5)], counts), focus


def test_a_program_that_only_some_samples_have_is_fitted(both):
    adata, focus = with_infection(both)
    assert not said(dataset, adata, library_key="section")
    assert matched(focus[:, None], fit(adata, "auto", size_factors=None).obsm["X_nsfh"])[0] > 0.9


def test_a_program_on_each_side_is_no_pair_of_panels(both):
    places, rng = both.obsm["spatial"], np.random.default_rng(0)
    foci = np.column_stack([np.hypot(*(places - center).T) < 4 for center in (8, 38)])
    adata = with_features(both, [f"own_{j}" for j in range(24)], rng.poisson(30 * foci.repeat(12, 1)))
    assert_refused(adata, "panel_key=None")
    adata.obs["panel"] = "v1"
    assert dataset(adata).counts.shape[1] == 144


def test_a_projection_does_not_guess_a_factor_whose_genes_are_all_zero(both):
    adata = fit(with_infection(both)[0], 8, n_spatial=5, library_key="section")
    control, viral = adata[:324].copy(), nsf.get.loadings(adata).loc["virus_0"].idxmax()
    for new in (control, control[:, :120]):
        with pytest.raises(ValueError, match=f"lack most markers of '{viral}'.*panel_key=None"):
            nsf.tl.project(adata, new, progress=False)
    nsf.tl.project(adata, control, panel_key=None, progress=False)
    assert nsf.get.factors(control, style="lda")[viral].mean() < 0.005


def test_genes_that_are_on_all_over_some_batches_are_chosen(monkeypatch):
    monkeypatch.setattr("nsf._adata.inputs.genes.N_TOP_GENES", 30)
    adata = cohort()
    is_on = np.column_stack([adata.obs["treated"], adata.obs["mouse"] == 0])
    counts = np.random.default_rng(0).poisson(adata.X.sum(1, keepdims=True) / 50 * is_on)
    adata = with_features(adata, ["of_the_treated", "of_one_mouse"], counts)
    chosen = fit(adata, 4, "pnmf", batch_key="mouse", panel_key=None).var["pnmf_spatial_importance"].notna()
    assert chosen.sum() == 31 and chosen["of_the_treated"]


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
