"""What "auto" finds, against simulated truth."""

import anndata as ad
import numpy as np
import pytest
from helpers import EFFECTS, assert_same_fit, first_is_quick, fit, matched, on_a_grid, small, spy, tiny, two_sections

import nsf
from nsf._core.selection import search
from nsf._core.selection.spectrum import Spectrum


def assert_true_factors(adata, key="nsfh", n_spatial=4, least_r=0.95):
    truth, table = adata.obsm["true_factors"], adata.uns[key]["factors"]
    r, partners = matched(truth, adata.obsm[f"X_{key}"])
    assert len(table) == truth.shape[1] and r.min() > least_r and table["stability"].min() > 0.9
    assert list(table["spatial"].iloc[partners]) == [i < n_spatial for i in range(len(table))]


def test_the_number_and_the_roles_are_learned(learned):
    assert_true_factors(learned)
    table, params = learned.uns["nsfh"]["factors"], learned.uns["nsfh"]["params"]
    assert table["spatial"][:4].all() and table["length_scale"].notna().equals(table["spatial"])
    assert table["spatial_share"][:4].between(0.5, 1).all() and not table["spatial_share"][4:].any()
    assert (params["n_factors"], params["n_spatial"], params["auto_n_factors"]) == (7, 4, True)


def test_importance_weighs_each_factor_by_its_share(learned):
    shares = learned.uns["nsfh"]["factors"]["spatial_share"]
    assert shares[:4].min() < 0.99  # or weights of 1 would pass
    np.testing.assert_allclose(learned.var["nsfh_spatial_importance"], learned.varm["nsfh_loadings"] @ shares)
    np.testing.assert_allclose(learned.obs["nsfh_spatial_importance"], nsf.get.factors(learned, style="lda") @ shares)


@pytest.mark.slow
def test_the_cores_change_nothing(learned):
    assert_same_fit(fit(small(), "auto", n_jobs=1), learned)


@pytest.mark.parametrize("n_factors", first_is_quick(["auto", 7]))
def test_nothing_is_spatial_on_shuffled_coordinates(adata, n_factors):
    adata.obsm["spatial"] = np.random.default_rng(0).permutation(adata.obsm["spatial"])
    adata = fit(adata, n_factors, n_spatial="auto")
    assert_true_factors(adata, n_spatial=0)
    assert not adata.var["nsfh_spatial_importance"].any()
    assert np.isfinite(nsf.tl.predict(adata, [[1.5, 2.5]]).X).all()


@pytest.mark.parametrize("shape", first_is_quick([None, 2]))
def test_pure_noise_gives_one_factor_and_says_so(shape):
    rng = np.random.default_rng(1)
    adata = on_a_grid(np.outer(rng.lognormal(0, 0.7, 900), rng.lognormal(0, 1.5, 300)), shape)
    with pytest.warns(UserWarning, match="No gene programs were found") as caught:
        adata = fit(adata, "auto")
    assert len(caught) == 1 and list(adata.uns["nsfh"]["factors"]["spatial"]) == [False]


@pytest.mark.slow
def test_one_program_on_a_level_background_is_found():
    disk = np.hypot(*np.divmod(np.arange(900), 30)) < 8
    adata = on_a_grid(2 + 6 * np.outer(disk, np.arange(100) < 15))
    adata.obs["size_factor"] = 1.0
    factors = fit(adata, "auto").obsm["X_nsfh"]
    assert factors.shape[1] == 2 and matched(disk[:, None], factors)[0] > 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options", "n_spatial"),
    [("nsf", {}, 4), ("pnmf", {}, 0), ("nsfh", {"likelihood": "nb"}, 4), ("nsfh", {"length_scale": 3.0}, 4)],
)
def test_other_models_learn_the_number(model, options, n_spatial):
    adata = small(n_nonspatial=0)
    if model == "pnmf":
        del adata.obsm["spatial"]
    assert_true_factors(fit(adata, "auto", model, **options), model, n_spatial)


@pytest.mark.slow
def test_sections_and_batches_take_no_factors():
    assert_true_factors(fit(two_sections(EFFECTS), "auto", library_key="section", batch_key="section"))


@pytest.mark.slow
def test_cells_at_one_location_keep_their_own_factors():
    adata = ad.concat([small(), small()], index_unique="-")
    adata.obs_names = np.arange(adata.n_obs).astype(str)
    first = small()
    scattered = np.random.default_rng(1).permutation(first.obsm["true_factors"][:, 4:])
    adata.obsm["true_factors"][first.n_obs :, 4:] = scattered
    adata.X = np.random.default_rng(2).poisson(adata.obsm["true_factors"] @ first.varm["true_loadings"].T + 0.2)
    assert_true_factors(fit(adata, "auto"))


@pytest.mark.slow
def test_the_search_sees_only_a_sample(monkeypatch):
    monkeypatch.setattr(search, "SMALL", search.SMALL._replace(rows=1600))
    solvers, adata = spy(monkeypatch, search, "NeighborsSolver"), small(side=60, n_genes=60)
    adata.X[:, 0], adata.X[5] = 0, 0
    adata.obs.iloc[5, 0] = 0
    assert_true_factors(fit(adata, "auto"), least_r=0.9)
    assert max(data.counts.shape[0] for data, *_ in solvers) <= 1600


@pytest.mark.slow
def test_more_factors_than_the_first_search_holds():
    rng = np.random.default_rng(0)
    kinds = np.eye(45)[np.arange(2025) % 45]
    adata = on_a_grid((rng.permutation(kinds) + 0.01) @ np.tile(np.eye(45), 4) * 25)
    assert fit(adata, "auto", "pnmf").obsm["X_pnmf"].shape[1] == 45


@pytest.mark.slow
def test_the_search_widens_while_nearly_all_come_back(monkeypatch, adata):
    monkeypatch.setattr(search, "_FIRST_WIDTHS", (3, 3))
    monkeypatch.setattr(search, "_signal", lambda _: (Spectrum(6, False, np.ones(120)), 30))
    searches = spy(monkeypatch, search, "_short_fits")
    assert_true_factors(fit(adata, "auto"))
    assert [n_factors for *_, n_factors in searches] == [3, 6, 12]


@pytest.mark.parametrize("shape", first_is_quick([(3, 2), (2, 40), (144, 1), (10, 10)]))
def test_the_smallest_inputs_are_fitted(shape):
    adata = tiny()[: shape[0], : shape[1]].copy()
    adata.X += 1
    with pytest.warns(UserWarning, match="No gene programs"):
        assert np.isfinite(fit(adata, "auto").var["nsfh_spatial_importance"]).all()
