import numpy as np
import pandas as pd
import pytest
from helpers import fit, matched, sklearn_kernel, small

import nsf


def test_learns_the_length_scale_of_a_gaussian_process():
    rng = np.random.default_rng(0)
    adata = small(side=30, n_nonspatial=0)
    covariances = [sklearn_kernel("matern32", scale)(adata.obsm["spatial"]) for scale in (2, 6)]
    roots = [np.linalg.cholesky(covariance + 1e-8 * np.eye(900)) for covariance in covariances]
    truth = np.exp([root @ rng.normal(size=900) for root in roots]).T
    adata.X = rng.poisson(truth[:, np.arange(120) % 2])
    adata = fit(adata, 2, "nsf")
    partners = matched(truth, adata.obsm["X_nsf"])[1]
    np.testing.assert_allclose(adata.uns["nsf"]["factors"]["length_scale"].iloc[partners], [2, 6], rtol=0.35)


def test_negative_binomial_recovers_the_shape():
    adata = fit(nsf.datasets.ggblocks(), likelihood="nb")
    assert np.median(adata.uns["nsfh"]["model"]["fit"]["dispersion"]) == pytest.approx(10, rel=0.1)
    assert matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])[0].min() > 0.98


def test_cells_at_one_location_share_only_their_spatial_factors():
    adata = small(side=36)
    adata.obsm["spatial"] //= 2
    adata = fit(adata)
    distinct = pd.DataFrame(adata.obsm["X_nsfh"]).groupby(list(adata.obsm["spatial"].T)).nunique()
    assert (distinct.iloc[:, :4] == 1).all(axis=None) and (distinct.iloc[:, 4:] > 1).all(axis=None)
    assert matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])[0].min() > 0.98
