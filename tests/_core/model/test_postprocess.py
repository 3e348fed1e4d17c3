import numpy as np
import pytest
from helpers import matched
from scipy.stats import binom

import nsf
from nsf._core.model import postprocess
from nsf._core.model.postprocess import match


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


def test_a_factor_turned_upside_down_is_found_only_if_its_sign_is_free():
    truth = np.random.default_rng(0).gamma(1, size=(500, 3))
    found = np.column_stack([truth[:, 1], truth.max() - truth[:, 2], 5 * truth[:, 0]])
    assert matched(truth, found)[0][2] < 0.1
    r, partners = matched(truth, found, signed=False)
    assert (list(partners), r) == ([2, 0, 1], pytest.approx(1))
    found += np.random.default_rng(1).normal(0, 0.1, found.shape)  # or two matchings would tie
    for signed in (True, False):
        np.testing.assert_allclose(match(truth, found, signed=signed), matched(truth, found, signed=signed)[::-1])


def test_gene_evidence_is_the_binomial_log_likelihood_ratio():
    counts = np.array([[5, 0], [900, 100], [3000, 6000], [0, 0]])
    totals, usual = counts.sum(1), counts[:, 0].sum() / counts.sum()
    specificity = counts / np.maximum(totals, 1)[:, None]
    ratio = binom.logpmf(counts[:, 0], totals, specificity[:, 0]) - binom.logpmf(counts[:, 0], totals, usual)
    found = postprocess.gene_evidence(specificity, totals)
    np.testing.assert_allclose([found[0, 0], found[1, 0], found[2, 1]], ratio[:3])
    assert (found[2:, 0] < 0).all()
