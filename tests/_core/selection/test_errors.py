"""Standard deviations that allow for the loadings and the other factors."""

import numpy as np
import pytest
from helpers import fit, matched, on_a_grid, small

import nsf
from nsf._core.model.uncertainty import Uncertainty
from nsf._core.selection import errors


def coverage(adata, truth):
    adata = fit(adata, 4, n_spatial=4, size_factors=None)
    partners = matched(truth, adata.obsm["X_nsfh"])[1]
    mean, sd = (nsf.get.factors(adata, stat=stat).to_numpy()[:, partners] for stat in ("mean", "sd"))
    variance = np.log1p((sd / mean) ** 2)
    return np.mean(np.abs(np.log(truth / truth.sum(0) / mean) + variance / 2) < 1.645 * np.sqrt(variance))


@pytest.mark.parametrize("depth", [30, 300, 3000])
def test_intervals_hold_the_truth_of_the_papers_simulation(depth):
    adata = nsf.datasets.quilt(side=24, n_nonspatial=0, rng=5)
    truth = 0.1 + 10.9 * adata.obsm["true_factors"]
    mean = truth @ (adata.varm["true_loadings"] > 0).T
    assert 0.85 < coverage(on_a_grid(mean * depth / mean.sum(1).mean(), 10), truth) < 0.95


def test_they_hold_it_where_no_gene_and_no_spot_is_pure():
    truth = 0.2 + np.eye(4)[np.arange(576) // 144]
    assert coverage(on_a_grid(truth @ (1 + 20 * np.eye(4).repeat(10, 1))), truth) > 0.85


def test_the_inflation_is_that_of_the_whole_covariance():
    rng = np.random.default_rng(0)
    root, prior = rng.random((3, 5)), rng.uniform(0.5, 2, (6, 3))
    precisions = root @ root.T + prior[:, None] * np.eye(3)
    own = 1 / np.diagonal(precisions, axis1=1, axis2=2)
    expected = np.diagonal(np.linalg.inv(precisions), axis1=1, axis2=2)
    np.testing.assert_allclose(own * np.exp(errors._log_inflation(root @ root.T, own)), expected)


def test_the_room_for_mixing_is_where_something_turns_negative():
    pure = np.eye(2).repeat(50, 0)
    mixed = pure @ [[1, 0.2], [0.05, 1]]
    np.testing.assert_allclose(
        errors._room_in_loadings(mixed, np.full((100, 2), 1e12))[[0, 1], [1, 0]], [0.2, 0.05], 0.03
    )
    np.testing.assert_allclose(errors._room_in_loadings(pure, np.full((100, 2), 1e4))[0, 1], 0.01, 0.03)  # its noise
    np.testing.assert_allclose(errors._room_in_factors(mixed)[[1, 0], [0, 1]], [0.2, 0.05])


def test_the_variance_of_mixing_is_that_of_random_parts():
    rng = np.random.default_rng(0)
    factors, level, widths = rng.random((4, 3)), np.array([1, 2, 0.5]), rng.random((3, 3)) * (1 - np.eye(3))
    x, parts = factors / level, rng.normal(size=(100_000, 3, 3)) * widths
    moves = level * (np.einsum("slk,nk->snl", parts, x) - parts.sum(2)[:, None] * x)
    found = Uncertainty(level, np.zeros((2, 3)), np.ones(3), np.zeros(3), widths**2).of_nonnegative(factors, 0 * x)
    np.testing.assert_allclose(found, moves.var(0), rtol=0.03)


@pytest.mark.parametrize("model", ["nsfh", "fa"])
def test_tables_maps_and_predictions_agree_and_exceed_the_fits_own(model):
    adata = fit(small(), model=model)
    sd = nsf.get.factors(adata, stat="sd").to_numpy()
    np.testing.assert_allclose(nsf.tl.predict(adata).obsm[f"{model}_sd"], sd)
    drawn = nsf.pl.factors(adata, 2, stat="sd", show=False)[0].collections[0].get_array()
    np.testing.assert_allclose(np.sort(drawn) / drawn.max(), np.sort(sd[:, 1]) / sd[:, 1].max())
    del adata.uns[model]["model"]["fit"]["uncertainty"]
    own = nsf.get.factors(adata, stat="sd").to_numpy()
    assert (sd >= own * (1 - 1e-9)).all() and sd.mean() > own.mean()
