"""The models by the neighbors method, against simulated truth and other libraries."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_same_fit, fit, matched, small
from scipy.linalg import subspace_angles
from sklearn.decomposition import FactorAnalysis

import nsf


@pytest.mark.parametrize("simulate", [nsf.datasets.ggblocks, nsf.datasets.quilt])
@pytest.mark.parametrize("seed", range(10))
def test_recovers_every_factor_in_its_role(simulate, seed):
    adata = fit(simulate(rng=seed), rng=seed)
    r, partners = matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])
    assert r.min() >= 0.98
    assert list(adata.uns["nsfh"]["factors"]["spatial"].iloc[partners]) == [True] * 4 + [False] * 3
    assert adata.uns["nsfh"]["converged"]


@pytest.mark.parametrize("simulate", [nsf.datasets.ggblocks, nsf.datasets.quilt])
def test_space_halves_the_deviance_at_held_out_spots(simulate):
    table = nsf.tl.compare(simulate(n_nonspatial=0), models=["nsf", "pnmf"], n_factors=4, progress=False)
    assert table["deviance"][0] < table["deviance"][1] / 2


def test_slots(adata):
    before = adata.X.copy()
    mask = np.arange(adata.n_vars) >= 10
    assert nsf.tl.nsfh(adata, 7, mask_var=mask, key_added="k", progress=False) is None
    np.testing.assert_array_equal(adata.X, before)
    np.testing.assert_allclose(adata.obsm["X_k"].sum(0), 1)
    np.testing.assert_allclose(adata.varm["k_loadings"].sum(1), mask)
    assert list(adata.var["k_spatial_importance"].notna()) == list(mask)
    assert set(adata.uns["k"]) == {"params", "factors", "elbo", "converged", "model", "format_version"}
    table = adata.uns["k"]["factors"]
    assert list(table.index) == [f"k_{i}" for i in range(1, 8)]
    assert table["share"][:4].is_monotonic_decreasing and table["share"][4:].is_monotonic_decreasing
    assert table["share"].sum() == pytest.approx(1)


def test_postprocessing_leaves_the_fitted_means(fitted):
    means = nsf.tl.predict(fitted).X
    spde = fitted.obsm["X_nsfh"] @ fitted.varm["nsfh_loadings"].T
    lda = nsf.get.factors(fitted, style="lda").to_numpy() @ nsf.get.loadings(fitted, style="lda").to_numpy().T
    np.testing.assert_allclose(spde * means.sum(0), means, rtol=1e-4)
    np.testing.assert_allclose(lda * means.sum(1, keepdims=True), means, rtol=1e-4)
    np.testing.assert_allclose(means.sum(0), fitted.X.sum(0), rtol=0.02)


def test_spatial_importance_is_the_share_of_the_spatial_factors(fitted):
    parts = fitted.obsm["X_nsfh"][:, None] * fitted.varm["nsfh_loadings"] * nsf.tl.predict(fitted).X.sum(0)[:, None]
    for frame, axis in ((fitted.var, 0), (fitted.obs, 1)):
        share = parts[..., :4].sum((axis, 2)) / parts.sum((axis, 2))
        np.testing.assert_allclose(frame["nsfh_spatial_importance"], share, rtol=1e-4)


def test_morans_i_equals_squidpy(adata):
    import squidpy as sq

    adata.obsm["spatial"] += np.random.default_rng(0).normal(scale=0.2, size=(adata.n_obs, 2))
    adata = fit(adata)
    light = nsf.get.factors_adata(adata)
    locations = nsf._core.space.geometry.locate(adata.obsm["spatial"], np.zeros(adata.n_obs, int), 1)
    order = locations.of_observation
    light.obsp["spatial_connectivities"] = sp.csr_matrix(locations.graph[order][:, order] > 0, dtype=float)
    theirs = sq.gr.spatial_autocorr(light, mode="moran", copy=True)["I"]
    np.testing.assert_allclose(light.var["morans_i"], theirs[light.var_names], atol=1e-6)


def test_same_seed_same_result_on_any_number_of_cores(adata, fitted):
    assert_same_fit(fit(adata, n_jobs=1), fitted, rtol=0)
    assert_same_fit(fit(adata, rng=np.random.default_rng(3)), fit(adata, rng=np.random.default_rng(3)), rtol=0)


@pytest.mark.parametrize(("model", "n_spatial"), [("nsf", 4), ("pnmf", 0)])
def test_special_cases_of_the_hybrid(adata, model, n_spatial):
    assert_same_fit(fit(adata, 4, model, key_added="nsfh"), fit(adata, 4, n_spatial=n_spatial), rtol=0)


@pytest.mark.parametrize("kernel", ["matern12", "matern32", "matern52", "rbf"])
@pytest.mark.parametrize("length_scale", [None, 1000.0])
def test_kernels(kernel, length_scale):
    adata = fit(small(n_nonspatial=0), 4, "nsf", kernel=kernel, length_scale=length_scale)
    assert matched(adata.obsm["true_factors"], adata.obsm["X_nsf"])[0].min() > 0.98
    assert np.isfinite(nsf.tl.predict(adata, adata.obsm["spatial"] + 0.5).X).all()
    assert length_scale is None or (adata.uns["nsf"]["factors"]["length_scale"] == length_scale).all()


def test_learns_the_length_scale_of_a_gaussian_process():
    from sklearn.gaussian_process.kernels import Matern

    rng = np.random.default_rng(0)
    adata = small(side=30, n_nonspatial=0)
    roots = [np.linalg.cholesky(Matern(s, nu=1.5)(adata.obsm["spatial"]) + 1e-8 * np.eye(900)) for s in (2, 6)]
    truth = np.exp([root @ rng.normal(size=900) for root in roots]).T
    adata.X = rng.poisson(truth[:, np.arange(120) % 2])
    adata = fit(adata, 2, "nsf")
    partners = matched(truth, adata.obsm["X_nsf"])[1]
    np.testing.assert_allclose(adata.uns["nsf"]["factors"]["length_scale"].iloc[partners], [2, 6], rtol=0.35)


def test_negative_binomial_recovers_the_shape():
    adata = fit(nsf.datasets.ggblocks(), likelihood="nb")
    assert np.median(adata.uns["nsfh"]["model"]["fit"]["dispersion"]) == pytest.approx(10, rel=0.1)
    assert matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])[0].min() > 0.98


def test_fa_spans_the_subspace_of_scikit_learn(adata):
    del adata.obs["size_factor"]
    totals = adata.X.sum(1, keepdims=True)
    logged = np.log1p(adata.X / totals * np.median(totals)).astype(float)
    theirs = FactorAnalysis(4, svd_method="lapack", tol=1e-6).fit(logged).components_.T
    ours = fit(adata, 4, "fa", method=nsf.methods.Neighbors(tol=1e-4))
    assert np.degrees(subspace_angles(ours.varm["fa_loadings"], theirs)).max() < 1


@pytest.mark.parametrize("model", ["rsf", "fa"])
def test_real_valued_models_predict_counts_or_the_data_as_they_are(model):
    adata = small(n_nonspatial=0)
    truth = adata.obsm["true_factors"] @ adata.varm["true_loadings"].T + 0.1
    assert np.abs(nsf.tl.predict(fit(adata, 4, model)).X - truth).mean() < 0.15 * truth.mean()
    adata.X = truth - 50 + np.random.default_rng(0).normal(size=truth.shape)
    assert np.abs(nsf.tl.predict(fit(adata, 4, model, normalize=False)).X - (truth - 50)).mean() < 0.3


def test_nonspatial_models_need_no_coordinates(adata):
    del adata.obsm["spatial"]
    adata = fit(adata, 7, "pnmf")
    assert adata.uns["pnmf"]["factors"]["morans_i"].isna().all()
    assert matched(adata.obsm["true_factors"], adata.obsm["X_pnmf"])[0].min() > 0.98


def test_progress_bar(adata, capsys):
    nsf.tl.nsfh(adata, 7, progress=False)
    assert "ELBO" not in capsys.readouterr().err
    nsf.tl.nsfh(adata, 7)
    assert "converged" in capsys.readouterr().err
