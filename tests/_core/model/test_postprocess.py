import numpy as np

import nsf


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
