"""`kernel` and `length_scale` reach the prior of every method."""

from itertools import combinations

import numpy as np
import pytest
from anndata import AnnData
from helpers import KERNELS, fit, matched, sklearn_kernel, small, tiny

import nsf
from nsf.methods import Inducing, Neighbors


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("length_scale", [None, 1000.0])
@pytest.mark.warns("length_scale=1000 allows", sometimes=True)
def test_kernels(kernel, length_scale):
    adata = fit(small(n_nonspatial=0), 4, "nsf", kernel=kernel, length_scale=length_scale)
    assert matched(adata.obsm["true_factors"], adata.obsm["X_nsf"])[0].min() > 0.98
    assert np.isfinite(nsf.tl.predict(adata, adata.obsm["spatial"] + 0.5).X).all()
    assert length_scale is None or (adata.uns["nsf"]["factors"]["length_scale"] == length_scale).all()


SPACING, SCALE = 10.0, 25.0  # not in units of the spacing, so that a missed conversion shows


def noisy_process():
    """Real data from one Gaussian process, so noisy that the prior shapes the posterior."""
    rng = np.random.default_rng(0)
    coords = SPACING * np.indices((8, 8)).reshape(2, -1).T
    factor = np.linalg.cholesky(sklearn_kernel("matern32", SCALE)(coords)) @ rng.normal(size=64)
    return AnnData(factor[:, None] + 2 * rng.normal(size=(64, 30)), obsm={"spatial": coords})


def misfit(adata, kernel, length_scale):
    """How far the factor is from the dense posterior mean under a kernel, given all else that was fitted."""
    stored = adata.uns["rsf"]["model"]["fit"]
    field, w, noise = stored["field"], stored["loadings"][:, 0], stored["dispersion"]
    coords, precision = adata.obsm["spatial"], w @ (w / noise)
    seen = (adata.X - adata.X.mean(0)) @ (w / noise) / precision
    trend = np.column_stack([np.ones(64), coords / coords.mean(0) - 1]) @ field["trend"]["coefficients"][0, :, 0]
    correlation = (1 - field["nugget"]) * sklearn_kernel(kernel, length_scale)(coords) + field["nugget"] * np.eye(64)
    prior = field["amplitude"] ** 2 * correlation
    exact = trend + prior @ np.linalg.solve(prior + np.eye(64) / precision, seen - trend)
    return np.linalg.norm(adata.obsm["X_rsf"][:, 0] - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        pytest.param(Neighbors(n_neighbors=63, tol=0, max_iter=100), 0.005, id="neighbors"),
        pytest.param(Inducing(n_samples=50), 0.04, id="inducing", marks=[pytest.mark.slow, pytest.mark.tensorflow]),
    ],
)
@pytest.mark.warns("has not converged", sometimes=True)
def test_the_factor_is_the_posterior_under_this_kernel_and_no_other(method, tolerance, kernel):
    adata = fit(noisy_process(), 1, "rsf", normalize=False, kernel=kernel, length_scale=SCALE, method=method)
    others = [(other, SCALE) for other in KERNELS if other != kernel] + [(kernel, SCALE / 1.5), (kernel, SCALE * 1.5)]
    own = misfit(adata, kernel, SCALE)
    assert own < tolerance
    assert 2 * own < min(misfit(adata, *other) for other in others)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        ("nsfh", Neighbors()),
        ("nsf", Neighbors()),
        pytest.param("nsfh", Inducing(n_points=30, max_iter=20), marks=[pytest.mark.slow, pytest.mark.tensorflow]),
    ],
)
@pytest.mark.warns("has not converged", sometimes=True)
def test_each_argument_changes_a_nonnegative_fit(model, method):
    choices = [("matern12", 3.0), ("rbf", 3.0), ("rbf", 1.0)]
    fits = [fit(tiny(), 3, model, kernel=kernel, length_scale=scale, method=method) for kernel, scale in choices]
    for adata, (kernel, scale) in zip(fits, choices, strict=True):
        assert prior_of(adata, model) == (kernel, pytest.approx(scale))
    for left, right in combinations(fits, 2):
        assert not np.allclose(left.obsm[f"X_{model}"], right.obsm[f"X_{model}"], rtol=0.05, atol=0)


def prior_of(adata, key):
    """The kernel and length scales that predictions use. The factor table only repeats a fixed length scale."""
    field = adata.uns[key]["model"]["fit"]["field"]
    return field["kernel"], field["length_scale"] * field["frame"]["unit"]


def test_later_fits_inherit_both():
    new = nsf.tl.project(fit(tiny(), 3, kernel="rbf", length_scale=3.0), tiny(rng=1), progress=False, copy=True)
    assert prior_of(new, "nsfh") == ("rbf", pytest.approx(3.0))


def test_compare_uses_the_kernel():
    tables = [nsf.tl.compare(tiny(), models="nsf", n_factors=4, kernel=k, progress=False) for k in ("matern12", "rbf")]
    assert tables[0]["deviance"][0] != pytest.approx(tables[1]["deviance"][0], rel=1e-3)
