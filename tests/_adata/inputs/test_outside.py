"""Rows that are no tissue."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, dataset, deconvolved, fit, plain, said, with_reference

import nsf

N_OFF = 54


@pytest.fixture
def slide():
    """Its first three rows of spots have ambient counts of a few genes."""
    adata = plain()
    adata.X[:N_OFF] = np.random.default_rng(0).poisson(50 * (np.arange(120) % 9 == 0), (N_OFF, 120))
    adata.obs["in_tissue"] = (np.arange(adata.n_obs) >= N_OFF).astype(int)
    adata.obs["half"] = np.arange(adata.n_obs) % 18 < 9
    return adata


@pytest.mark.parametrize("convert", [int, float, bool, str])
def test_marks_of_any_type(adata, convert):
    for mark in (0, 1):  # spots that are all off the tissue were picked on purpose
        adata.obs["in_tissue"] = [convert(mark)] * adata.n_obs
        assert not said(dataset, adata) and dataset(adata).size_factors.all()
    adata.obs["in_tissue"] = [convert(int(row >= 24)) for row in range(adata.n_obs)]
    assert "24 of 324 spots that are off the tissue" in said(dataset, adata)
    np.testing.assert_array_equal(dataset(adata).size_factors > 0, np.arange(324) >= 24)
    assert nsf.pp.filter_spots(adata, min_counts=0, copy=True).obs_names.equals(adata.obs_names[24:])


@pytest.mark.parametrize(("model", "options"), [("nsfh", {}), ("nsfh", {"size_factors": None}), ("rsf", {})])
def test_the_fit_is_that_of_the_tissue(slide, model, options):
    whole, tissue = (fit(each, 7, model, **options) for each in (slide, slide[N_OFF:].copy()))
    assert_same_fit(whole[N_OFF:], tissue, model)
    assert not whole.obsm[f"X_{model}"][:N_OFF].any() and whole.obs[f"{model}_spatial_importance"][:N_OFF].isna().all()


def test_every_tool_answers_as_for_the_tissue(slide):
    def answers(adata):
        nsf.tl.spatial_genes(adata, key="before")
        nsf.pp.highly_deviant_genes(adata, n_top_genes=100)
        nsf.pp.size_factors(adata)
        adata = fit(adata)[::-1].copy()
        for tool in (nsf.tl.spatial_genes, nsf.tl.extend):
            tool(adata)
        nsf.tl.domains(adata, 4)
        nsf.tl.stability(adata, n_runs=1, progress=False)
        study = nsf.get.samples(adata, "half", of="domains")
        tables = [adata.var, study.to_df("counts"), study.obs[["n_obs"]], nsf.get.pseudobulk(adata, "half").to_df()]
        return adata, [*tables, nsf.get.domains(adata), nsf.get.summary(adata)]

    (_, expected), (whole, found) = answers(slide[N_OFF:].copy()), answers(slide)
    for left, right in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(left, right, rtol=1e-4)
    is_off = whole.obs["in_tissue"] == 0
    assert whole.obs["nsfh_domain"].isna().equals(is_off.rename("nsfh_domain"))
    assert not nsf.get.factors(whole, style="lda")[is_off].any(axis=None)
    assert len(nsf.pl.factors(whole, 1, show=False)[0].collections[0].get_offsets()) == whole.n_obs - N_OFF


def test_a_projection_and_a_deconvolution_leave_them_out(slide, fitted):
    assert not nsf.tl.project(fitted, slide, progress=False, copy=True).obsm["X_nsfh"][:N_OFF].any()
    adata, reference = with_reference()
    adata.obs["in_tissue"] = np.arange(adata.n_obs) >= 40
    adata = deconvolved(adata, reference)
    assert nsf.get.proportions(adata).isna().all(axis=1).sum() == adata.obs["deconvolve_label"].isna().sum() == 40
    assert nsf.pl.proportions(adata, show=False)


def left_out(adata):
    return np.flatnonzero(dataset(adata).size_factors == 0).tolist()


def test_a_row_that_gathers_the_background_needs_no_mark():
    parts = [plain(seed) for seed in (0, 1)]
    for part, share in zip(parts, (1.5, 0.2), strict=True):
        part.X[7] = np.rint(share * part.X.sum(0))
    assert "'spot_7' (row 7) as background" in said(dataset, parts[0])
    assert_same_fit(fit(parts[0])[np.arange(324) != 7], fit(parts[0][np.arange(324) != 7].copy()))
    parts[1].obsm["spatial"] += 18
    assert left_out(ad.concat(parts, index_unique="_")) == [7, 331]


@pytest.mark.parametrize("mark", ["cell_ID", "cell_ID_mask", "name"])
def test_with_a_mark_a_smaller_one_is_found(mark):
    adata = plain()
    adata.X[0] = 4 * adata.X[adata.X.sum(1).argmax()]
    assert left_out(adata) == []  # a large cell
    if mark == "name":
        adata.obs_names = ["UNASSIGNED", *adata.obs_names[1:]]
    else:
        adata.obs[mark] = np.arange(adata.n_obs)
    assert left_out(adata) == [0]
    adata.X[0] /= 4
    assert left_out(adata) == []  # cells that are numbered from 0


def test_only_the_tissue_needs_labels(slide):
    slide.obs["mouse"] = pd.Series(np.arange(324) % 6, slide.obs_names).where(slide.obs["in_tissue"] == 1)
    slide.obs["arm"] = slide.obs["mouse"].map(dict(enumerate("aaabbb")))
    found, expected = (fit(each, 7, "pnmf") for each in (slide.copy(), slide[N_OFF:].copy()))
    pd.testing.assert_frame_equal(*(nsf.tl.differential(each, "arm", sample_key="mouse") for each in (found, expected)))
    assert list(nsf.get.pseudobulk(found, "mouse").obs["n_obs"]) == [45] * 6
