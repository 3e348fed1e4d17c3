"""Factors for what the sample's search has missed, against simulated truth."""

import numpy as np
import pytest
from helpers import (
    assert_same_fit,
    dataset,
    first_is_quick,
    fit,
    in_tiles,
    lazy,
    matched,
    on_a_grid,
    sample_of,
    spy,
    with_rare_cells,
)

import nsf
from nsf._core.counts import allocation
from nsf._core.model.sampling import Size
from nsf._core.selection import assessment, growth, residuals, search
from nsf.methods import Neighbors


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    """As on a whole slide, they hold next to none of the rare cells."""
    monkeypatch.setattr(search, "SMALL", Size(768, 10**7))
    monkeypatch.setattr(assessment, "LARGE", Size(1500, 10**7))


def partners_of_rare(adata, key="nsfh"):
    r, partners = matched(adata.obsm["rare"], nsf.get.factors(adata, key=key, style="lda").to_numpy())
    return r, adata.uns[key]["factors"].iloc[partners]


@pytest.mark.parametrize("options", first_is_quick([{}, {"likelihood": "nb"}, {"length_scale": 3.0}]))
def test_rare_cells_get_factors_with_their_markers_and_roles(monkeypatch, options):
    rounds = spy(monkeypatch, growth, "_round")
    adata = fit(with_rare_cells(), "auto", **options)
    r, table = partners_of_rare(adata)
    assert [found.n_factors for _, found, *_ in rounds] == [3, 5]
    assert r.min() > 0.9 and list(table["spatial"]) == [True, False] and table["stability"].between(0.8, 1).all()
    top = nsf.get.top_genes(adata, 4)[table.index].astype(int)
    np.testing.assert_array_equal(np.sort(top, axis=0).T, np.arange(52, 60).reshape(2, 4))
    assert adata.uns["nsfh"]["converged"] and table["grown"].all() and adata.uns["nsfh"]["factors"]["grown"].sum() == 2
    assert list(nsf.get.summary(adata))[-4:] == ["stability", "flags", "flag_reasons", "top_genes"]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["nsf", "pnmf"])
@pytest.mark.warns("plainly are not", sometimes=True)
def test_other_models_grow_too(model):
    adata = with_rare_cells()
    if model == "pnmf":
        del adata.obsm["spatial"]
    adata = fit(adata, "auto", model)
    assert adata.obsm[f"X_{model}"].shape[1] == 5 and partners_of_rare(adata, model)[0].min() > 0.85


@pytest.mark.slow
def test_a_single_marker_counts_only_if_neighbors_share_it():
    adata = fit(with_rare_cells(single=True), "auto")
    r, _ = partners_of_rare(adata)
    assert adata.obsm["X_nsfh"].shape[1] == 4 and r[0] > 0.9 > 0.3 > r[1]


@pytest.mark.slow
def test_a_batch_effect_takes_no_factor_and_hides_none():
    adata = with_rare_cells()
    adata.obs["day"] = np.random.default_rng(1).choice(["a", "b"], adata.n_obs)
    in_b = np.outer(adata.obs["day"] == "b", np.arange(60) < 12)
    adata.X = np.where(in_b, np.random.default_rng(2).binomial(adata.X.astype(int), 0.2), adata.X)
    adata = fit(adata, "auto", batch_key="day")
    assert adata.obsm["X_nsfh"].shape[1] == 5 and partners_of_rare(adata)[0].min() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.02, 0.3])
def test_genes_that_burst_on_their_own_grow_nothing(shape):
    adata = with_rare_cells()
    adata.X[:, -8:] = on_a_grid(np.full((adata.n_obs, 8), 0.1), shape).X
    unseen = np.setdiff1d(np.arange(adata.n_obs), sample_of(dataset(adata), 768).rows)
    adata.X[unseen[0], -8:] = 200  # nor does one bright speck
    assert fit(adata, "auto").obsm["X_nsfh"].shape[1] == 3


@pytest.mark.slow
def test_rare_markers_enter_only_without_a_mask(monkeypatch):
    monkeypatch.setattr("nsf._adata.inputs.genes.N_TOP_GENES", 52)
    adata = with_rare_cells()
    grown = fit(adata, "auto")
    assert partners_of_rare(grown)[0].min() > 0.9
    adata.var["highly_deviant"] = np.arange(60) < 52
    for other in fit(adata, "auto"), fit(with_rare_cells(), 3, n_spatial=3):
        assert other.var["nsfh_spatial_importance"].count() == 52


@pytest.mark.slow
def test_shards_on_a_cluster_grow_the_same_factors(monkeypatch, client, tmp_path):
    in_tiles(monkeypatch, 1500)
    monkeypatch.setattr("nsf._core.counts.partition._BLOCK_ROWS", (1024, 1024))
    adata = with_rare_cells()
    here = fit(adata, "auto")
    assert partners_of_rare(here)[0].min() > 0.9
    monkeypatch.delattr(allocation, "_sweep")
    monkeypatch.delattr(residuals, "_half")
    assert_same_fit(fit(lazy(adata, tmp_path / "a.zarr"), "auto"), here, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.warns("has not converged")
def test_no_step_of_the_search_is_done_again_after_a_checkpoint(monkeypatch, tmp_path, caplog):
    expected, options, grow = fit(with_rare_cells(), "auto"), {"checkpoint": tmp_path / "state"}, growth._round

    def killed_in_second_round(data, found, *more):
        if found.is_grown.any():
            raise RuntimeError
        return grow(data, found, *more)

    with monkeypatch.context() as patch, pytest.raises(RuntimeError):
        patch.setattr(growth, "_round", killed_in_second_round)
        fit(with_rare_cells(), "auto", **options)
    monkeypatch.delattr(search, "_search")
    rounds = spy(monkeypatch, growth, "_round")
    fit(with_rare_cells(), "auto", method=Neighbors(max_iter=5), **options)
    assert_same_fit(fit(with_rare_cells(), "auto", **options), expected, rtol=0)
    assert len(rounds) == 1 and "Resuming the search" in caplog.text and "Resuming from iteration 5" in caplog.text


@pytest.mark.slow
def test_a_large_slide_grows_on_a_sample_first_and_then_finds_what_that_missed(monkeypatch):
    """The sample has the scattered cells, but not the focus, and none of one gene or of one batch."""
    adata, rounds = with_rare_cells(), spy(monkeypatch, growth, "_round")
    in_sample = np.arange(adata.n_obs) >= 2100
    adata.X[in_sample, 0] = 0
    adata.obs["day"] = np.where(np.arange(adata.n_obs) < 300, "a", "b")
    monkeypatch.setattr(growth, "_SAMPLE", Size(2800, 10**7))
    monkeypatch.setattr(growth, "_WORTH_A_SAMPLE", 1.5)
    monkeypatch.setattr(growth, "patches", lambda data, size: np.flatnonzero(in_sample))
    r, _ = partners_of_rare(fit(adata, "auto", batch_key="day"))
    seen = [(len(data.batches), found.is_grown.sum()) for data, found, *_ in rounds]
    assert seen[0] == (2800, 0) and seen[-1][0] == 4900 and dict(seen)[2800] < seen[-1][1] and r.min() > 0.9
