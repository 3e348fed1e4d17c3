"""What a sample tells the fit of all rows, against simulated truth."""

import numpy as np
import pytest
from helpers import fit, in_tiles, matched, on_a_grid, plain, spy
from scipy.ndimage import gaussian_filter

from nsf._core.methods.neighbors import coarse, spatial


@pytest.mark.slow
def test_kernels_from_patches_are_those_that_the_whole_would_learn(monkeypatch):
    noise = np.random.default_rng(0).normal(size=(2, 132, 132))
    fields = np.column_stack(
        [gaussian_filter(each, width).ravel() for each, width in zip(noise, (1.5, 4), strict=True)]
    )
    truth = np.exp(fields / fields.std(0))
    adata, scored = on_a_grid(truth[:, np.arange(40) % 2]), spy(monkeypatch, spatial.Spatial, "scores")
    adata.obsm["spatial"] *= 7
    fits = [fit(adata, 2, n_spatial="auto", size_factors=None)]
    assert len(scored[-1][0].space.rows) == 12 * 350
    monkeypatch.setattr(coarse, "_WORTH_IT", np.inf)
    fits.append(fit(adata, 2, n_spatial="auto", size_factors=None))
    quick, slow = (
        each.uns["nsfh"]["factors"]["length_scale"].iloc[matched(truth, each.obsm["X_nsfh"])[1]].to_numpy()
        for each in fits
    )
    np.testing.assert_allclose(quick, slow, rtol=0.25)
    assert quick[1] > 1.5 * quick[0] and len(fits[0].uns["nsfh"]["elbo"]) < len(fits[1].uns["nsfh"]["elbo"])


@pytest.mark.slow
def test_shards_learn_the_shapes_of_a_negative_binomial(monkeypatch):
    adata, rng = plain(side=36), np.random.default_rng(0)
    mean = adata.obsm["true_factors"] @ rng.gamma(1, size=(7, 120))
    adata.X = rng.negative_binomial(0.5, 0.5 / (0.5 + 5 * mean / mean.mean()))
    in_tiles(monkeypatch, 330)
    for options in ({"n_spatial": 4}, {"n_spatial": "auto"}):
        shapes = fit(adata, 7, likelihood="nb", **options).uns["nsfh"]["model"]["fit"]["dispersion"]
        assert np.median(shapes) == pytest.approx(0.5, rel=0.2)
