"""The ELBO against the paper's equations."""

import numpy as np
import pytest
from helpers import dataset, sklearn_kernel, small
from scipy import stats

from nsf._adata.inputs import models
from nsf._core.methods import start
from nsf._core.methods.training import FULL
from nsf.methods import Inducing

pytestmark = [pytest.mark.slow, pytest.mark.tensorflow]


def variables(likelihood):
    from nsf._core.methods.inducing.variables import Variables

    data = dataset(small(side=6, n_genes=12), size_factors=np.linspace(0.5, 2, 36))
    model = models.model("nsfh", 3, likelihood, 2)
    made = Variables(data, model, start.of(data, model, FULL, 0), Inducing(n_points=7), 0)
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
            sklearn_kernel("matern32", np.exp(made.kernel.log_length_scale[t])),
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
