"""The flow of a fit, on counts with gaps and extremes."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, fit, plain

import nsf


@pytest.mark.parametrize("model", ["nsfh", "rsf"])
@pytest.mark.parametrize("prepare", [False, True])
@pytest.mark.warns("plainly spatial", sometimes=True)
def test_empty_spots_and_genes_change_nothing_for_the_others(adata, model, prepare):
    del adata.obs["size_factor"]
    spots, genes = np.arange(adata.n_obs) % 50 > 0, np.arange(adata.n_vars) % 50 > 0
    clean = fit(adata[spots, genes].copy(), 5, model)
    adata.X[~spots], adata.X[:, ~genes] = 0, 0
    if prepare:
        nsf.pp.size_factors(adata)
    adata = fit(adata, 5, model)
    predicted = nsf.tl.predict(adata).X
    np.testing.assert_allclose(predicted[spots][:, genes], nsf.tl.predict(clean).X, rtol=1e-5)
    assert np.isfinite(predicted).all() and not predicted[:, ~genes].any()
    assert np.isfinite(adata.obs[f"{model}_spatial_importance"]).all()
    assert_same_fit(adata[spots, genes], clean, model)
    assert adata.obsm[f"X_{model}"][~spots].any() == (model == "rsf")
    np.testing.assert_allclose(nsf.get.factors(adata[::-2]), adata.obsm[f"X_{model}"][::-2])
    np.testing.assert_allclose(nsf.tl.predict(adata[:1:-2]).X, predicted[:1:-2], rtol=1e-6)
    pd.testing.assert_frame_equal(nsf.get.summary(adata, n_genes=117), nsf.get.summary(clean, n_genes=117))
    sets = {"set": adata.var_names[:60]}
    pd.testing.assert_frame_equal(nsf.tl.enrich(adata, sets), nsf.tl.enrich(clean, sets))


def test_nor_do_they_change_the_scores_of_a_fit():
    adata = plain(side=12, n_genes=40)
    adata.X[:12], adata.X[:, :5] = 0, 0
    scores = []
    for each in (adata, adata[12:, 5:].copy()):
        table = nsf.tl.compare(each, models="nsf", n_factors=3, holdout="counts", progress=False)
        each = nsf.tl.stability(fit(each, 3, "nsf"), n_runs=1, progress=False, copy=True)
        scores.append([*table["deviance"], *each.uns["nsf"]["factors"]["stability"]])
    np.testing.assert_allclose(*scores, rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"likelihood": "nb"}, {"model": "rsf"}, {"size_factors": None}])
@pytest.mark.warns("factors died", "plainly are not", sometimes=True)
def test_extreme_counts(adata, options):
    del adata.obs["size_factor"]
    adata.X[3, 5], adata.X[:, 7], adata.X[9] = 1e12, 1e8, adata.X[9] * 1e6
    predicted = nsf.tl.predict(fit(adata, **options))
    assert np.isfinite(predicted.X).all() and all(np.isfinite(values).all() for values in predicted.obsm.values())
