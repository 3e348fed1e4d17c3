"""The paper's inference."""

import numpy as np
import pytest
from helpers import assert_same_fit, fit, matched, small, two_sections
from scipy import stats
from sklearn.gaussian_process.kernels import Matern

import nsf
from nsf._adata import inputs, models
from nsf.methods import Inducing

BRIEF = Inducing(n_points=30, max_iter=20)
pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged")


def tiny(**options):
    return small(side=12, n_genes=40, **options)


def variables(likelihood):
    from nsf._core.methods.inducing.variables import Variables

    keys = dict.fromkeys(["table_key", "layer", "mask_var", "library_key", "batch_key"])
    depths = np.linspace(0.5, 2, 36)
    source = small(side=6, n_genes=12)
    data = inputs.read(source, check_values=True, size_factors=depths, spatial_key="spatial", spatial=True, **keys).data
    made = Variables(data, models.model("nsfh", 3, likelihood), Inducing(n_points=7), 0, None)
    rng = np.random.default_rng(0)
    for variable in [*made.kernel.trainable, *made.shared, *made.sections[0].trainable]:
        variable.assign_add(0.2 * rng.random(variable.shape, np.float32))
    made.adopt_kernel(keep_q=False)
    return made


@pytest.mark.parametrize("likelihood", ["poisson", "nb", "gaussian"])
def test_elbo_equals_the_papers_equations(likelihood):
    made = variables(likelihood)
    (section,) = made.sections
    batch = made.minibatch(section, np.arange(36), np.random.default_rng(0))
    gp, other, jitter = section.spatial, section.nonspatial, made.kernel.jitter.numpy()
    x, z, means, variances, kl = gp.points.numpy(), gp.inducing.numpy(), [], [], 0
    for t in range(2):
        amplitude, kernel = (
            np.exp(made.kernel.log_amplitude[t]),
            Matern(np.exp(made.kernel.log_length_scale[t]), nu=1.5),
        )
        k_uu = amplitude**2 * ((1 - jitter) * kernel(z) + jitter * np.eye(7))
        k_uf, root = amplitude**2 * (1 - jitter) * kernel(z, x), np.linalg.cholesky(k_uu)
        delta, scale = root @ gp.q.mean[t].numpy(), root @ gp.q.scale()[t].numpy()  # δ less the mean function
        omega, alpha = scale @ scale.T, np.linalg.solve(k_uu, k_uf)
        means.append(gp.design.numpy() @ gp.coefficients[:, t].numpy() + alpha.T @ delta)
        variances.append(amplitude**2 - np.einsum("mi,mk,ki->i", alpha, k_uu - omega, alpha))
        log_ratio = np.linalg.slogdet(k_uu)[1] - np.linalg.slogdet(omega)[1]
        kl += (log_ratio - 7 + np.trace(np.linalg.solve(k_uu, omega)) + delta @ np.linalg.solve(k_uu, delta)) / 2
    delta, omega = other.mean.numpy()[:, 0], np.exp(2 * other.log_sd.numpy()[:, 0])
    m, s2 = other.prior.center.numpy(), np.exp(2 * other.prior.log_sd.numpy())
    kl += (np.log(s2 / omega) - 1 + omega / s2 + (delta - m) ** 2 / s2).sum() / 2
    draws = np.transpose([*means, delta]) + np.sqrt([*variances, omega]).T * batch.noise.numpy()
    mean = np.linspace(0.5, 2, 36)[:, None] * np.exp(draws) @ made.genes.loadings().numpy().T
    y, dispersion = batch.y.numpy(), np.exp(made.genes.log_dispersion.numpy())
    log_likelihood = {
        "poisson": lambda: stats.poisson.logpmf(y, mean),
        "nb": lambda: stats.nbinom.logpmf(y, dispersion, dispersion / (dispersion + mean)),
        "gaussian": lambda: stats.norm.logpdf(y, mean, np.sqrt(dispersion)),
    }[likelihood]()
    for through_kernel in (False, True):
        ours = float(section.elbo(batch, through_kernel=through_kernel)) + made.constant
        assert ours == pytest.approx(log_likelihood.sum() / 3 - kl, rel=1e-4)


def test_minibatch_estimates_average_to_the_full_one():
    made = variables("poisson")
    (section,) = made.sections
    whole = made.minibatch(section, np.arange(36), np.random.default_rng(0))
    estimates = [
        3 * float(section.elbo(type(whole)(*(part[rows] for part in whole[:4]), whole.noise[:, rows])))
        for rows in (slice(0, 12), slice(12, 24), slice(24, 36))
    ]
    assert np.mean(estimates) == pytest.approx(float(section.elbo(whole)), rel=1e-5)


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
def test_other_rows_of_the_table(model, likelihood):
    adata = tiny(n_nonspatial=0)
    truth = adata.obsm["true_factors"] @ adata.varm["true_loadings"].T
    adata = fit(adata, 4, model, likelihood=likelihood, method=Inducing(max_iter=100))
    assert np.corrcoef(nsf.tl.predict(adata).X.ravel(), truth.ravel())[0, 1] > 0.97


@pytest.mark.parametrize(
    ("kernel", "length_scale"), [("matern12", None), ("matern52", None), ("rbf", None), ("rbf", 1e3), ("matern32", 1e3)]
)
def test_hard_kernels_stay_finite(kernel, length_scale):
    adata = fit(tiny(), 3, kernel=kernel, length_scale=length_scale, method=Inducing(max_iter=30))
    assert np.isfinite(nsf.tl.predict(adata, adata.obsm["spatial"] + 0.5).X).all()
    assert adata.uns["nsfh"]["elbo"][-1] > adata.uns["nsfh"]["elbo"][0]


def test_any_tfp_kernel():
    from nsf._core.methods.inducing.backend import tfp

    kernels = tfp.math.psd_kernels
    for kernel in (kernels.RationalQuadratic, kernels.MaternOneHalf() + kernels.Linear()):
        adata = fit(tiny(), 2, "nsf", kernel=kernel, method=BRIEF)
        near = nsf.tl.predict(adata, adata.obsm["spatial"] + 0.02).obsm["X_nsf"]
        np.testing.assert_allclose(near, adata.obsm["X_nsf"], rtol=0.2)
    with pytest.raises(ValueError, match="method='inducing'"):
        fit(tiny(), kernel=kernels.RationalQuadratic, method="neighbors")


def test_retreats_from_divergence_and_at_last_gives_up():
    adata = fit(tiny(), 3, method=Inducing(n_points=30, max_iter=20, learning_rate=100))
    assert np.isfinite(adata.obsm["X_nsfh"]).all()
    with pytest.raises(FloatingPointError, match="learning_rate"):
        fit(tiny(), 3, method=Inducing(n_points=30, learning_rate=1e12))


def test_resumes_to_the_same_result(tmp_path):
    fit(tiny(), 3, method=Inducing(n_points=30, max_iter=10), checkpoint=tmp_path / "state")
    assert_same_fit(
        fit(tiny(), 3, method=BRIEF, checkpoint=tmp_path / "state"), fit(tiny(), 3, method=BRIEF), rtol=1e-4
    )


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
