"""The paper's inference."""

import numpy as np
import pytest
from helpers import fit, matched, small, tiny, two_sections

import nsf
from nsf.methods import Inducing

BRIEF = Inducing(n_points=30, max_iter=20)
pytestmark = [pytest.mark.slow, pytest.mark.tensorflow]


@pytest.mark.parametrize("likelihood", ["poisson", "nb"])
def test_the_two_methods_agree(likelihood):
    adata = small(side=12)
    ours, papers = (fit(adata, likelihood=likelihood, method=method) for method in ("neighbors", "inducing"))
    r, partners = matched(ours.obsm["X_nsfh"], papers.obsm["X_nsfh"])
    assert r.min() > 0.99
    assert set(partners[:4]) == {0, 1, 2, 3}
    assert papers.uns["nsfh"]["converged"]
    assert (papers.varm["nsfh_loadings"] == 0).any()
    again = nsf.tl.predict(papers, adata.obsm["spatial"]).obsm["X_nsfh"]  # in NumPy this time
    np.testing.assert_allclose(again[:, :4], papers.obsm["X_nsfh"][:, :4], rtol=0.01)
    if likelihood == "nb":
        assert np.median(papers.uns["nsfh"]["model"]["fit"]["dispersion"]) == pytest.approx(10, rel=0.25)


@pytest.mark.parametrize(
    ("model", "likelihood"), [("nsf", "gaussian"), ("pnmf", "gaussian"), ("rsf", "gaussian"), ("fa", "gaussian")]
)
@pytest.mark.warns("has not converged")
def test_other_rows_of_the_table(model, likelihood):
    adata = tiny(n_nonspatial=0)
    truth = adata.obsm["true_factors"] @ adata.varm["true_loadings"].T
    adata = fit(adata, 4, model, likelihood=likelihood, method=Inducing(max_iter=100))
    assert np.corrcoef(nsf.tl.predict(adata).X.ravel(), truth.ravel())[0, 1] > 0.97


@pytest.mark.parametrize(
    ("kernel", "length_scale"), [("matern12", None), ("matern52", None), ("rbf", None), ("rbf", 1e3), ("matern32", 1e3)]
)
@pytest.mark.warns("has not converged")
@pytest.mark.warns("length_scale=1000 allows", sometimes=True)
def test_hard_kernels_stay_finite(kernel, length_scale):
    adata = fit(tiny(), 3, kernel=kernel, length_scale=length_scale, method=Inducing(max_iter=30))
    assert np.isfinite(nsf.tl.predict(adata, adata.obsm["spatial"] + 0.5).X).all()
    assert adata.uns["nsfh"]["elbo"][-1] > adata.uns["nsfh"]["elbo"][0]


@pytest.mark.warns("has not converged")
def test_any_tfp_kernel():
    from nsf._core.methods.inducing.backend import tfp

    kernels = tfp.math.psd_kernels
    for kernel in (kernels.RationalQuadratic, kernels.MaternOneHalf() + kernels.Linear()):
        adata = fit(tiny(), 2, "nsf", kernel=kernel, method=BRIEF)
        near = nsf.tl.predict(adata, adata.obsm["spatial"] + 0.02).obsm["X_nsf"]
        np.testing.assert_allclose(near, adata.obsm["X_nsf"], rtol=0.2)
    with pytest.raises(ValueError, match="method='inducing'"):
        fit(tiny(), kernel=kernels.RationalQuadratic, method="neighbors")


@pytest.mark.warns("has not converged")
def test_retreats_from_divergence_and_at_last_gives_up():
    adata = fit(tiny(), 3, method=Inducing(n_points=30, max_iter=20, learning_rate=100))
    assert np.isfinite(adata.obsm["X_nsfh"]).all()
    with pytest.raises(FloatingPointError, match="learning_rate"):
        fit(tiny(), 3, method=Inducing(n_points=30, learning_rate=1e12))


@pytest.mark.warns("has not converged")
def test_sections_batches_and_projection():
    effects = np.random.default_rng(0).lognormal(0, 0.5, 120)
    method = Inducing(max_iter=60)
    adata = fit(two_sections(effects, side=12), library_key="section", batch_key="section", method=method)
    assert matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])[0].min() > 0.98
    found = nsf.get.batch_effects(adata)
    assert np.corrcoef(np.log(found["b"] / found["a"]), np.log(effects))[0, 1] > 0.97
    second = adata[adata.obs["section"] == "b"].copy()
    expected = second.obsm["X_nsfh"].copy()
    there = nsf.tl.predict(adata, second.obsm["spatial"], library_id="b").obsm["X_nsfh"]
    np.testing.assert_allclose(there[:, :4], expected[:, :4], rtol=0.01)
    nsf.tl.project(adata, second, method=method, progress=False)
    assert np.diag(np.corrcoef(expected.T, second.obsm["X_nsfh"].T), 7).min() > 0.98
