import numpy as np
import pytest
from helpers import matched

import nsf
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
    for signed in (True, False):
        np.testing.assert_allclose(match(truth, found, signed=signed), matched(truth, found, signed=signed)[::-1])
