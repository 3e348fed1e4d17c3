"""RSF and FA against simulated truth and scikit-learn."""

import numpy as np
import pytest
from helpers import fit, small
from scipy.linalg import subspace_angles
from sklearn.decomposition import FactorAnalysis

import nsf


@pytest.mark.slow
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
