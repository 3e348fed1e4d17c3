from pathlib import Path

import anndata as ad
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import EFFECTS, fit, null_elements, plain, small, two_sections, with_features
from scipy.optimize import minimize

import nsf
from nsf._adata import results
from nsf._core.counts import allocation
from nsf._core.counts.blocks import Blocks

IN_FIT = np.arange(120) % 3 > 0


def loadings(adata, key="nsfh", **options):
    return nsf.tl.extend(adata, copy=True, **options).varm[f"{key}_all_loadings"]


def with_twins(adata, model="nsfh", n_factors=7, **options):
    """Extended, with a copy of each of the first 40 genes left out of the fit."""
    adata = with_features(adata, [f"twin_{j}" for j in range(40)], adata.X[:, :40])
    return nsf.tl.extend(fit(adata, n_factors, model, mask_var=np.arange(160) < 120, **options), copy=True)


@pytest.fixture(scope="module")
def _part():
    adata = plain()
    adata.X[:, 0], adata.X[:, 1], adata.X[7] = 0, 0, 0
    return fit(adata, "auto", mask_var=IN_FIT)


@pytest.fixture
def part(_part):
    return _part.copy()


def test_loadings_maximize_the_poisson_likelihood(part):
    found, result = loadings(part), results.read(part, None, None)
    design = result.model.size_factors[:, None] * part.obsm["X_nsfh"]
    measured = design.any(1)
    for gene in range(3, 30, 3):
        x, y = design[measured], part.X[measured, gene].astype(float)
        best = minimize(
            lambda w, x=x, y=y: (x @ w).sum() - y @ np.log(y.sum() * x @ w) / y.sum(),
            np.full(x.shape[1], 0.1),
            bounds=[(1e-9, None)] * x.shape[1],
            tol=1e-13,
        ).x
        np.testing.assert_allclose(found[gene], best / best.sum(), atol=3e-3)


def test_the_slots(part):
    before = part.copy()
    assert nsf.tl.extend(part) is None
    found, importance = part.varm["nsfh_all_loadings"], part.var["nsfh_all_spatial_importance"].to_numpy()
    np.testing.assert_array_equal(found[IN_FIT], before.varm["nsfh_loadings"][IN_FIT])
    np.testing.assert_array_equal(importance[IN_FIT][1:], before.var["nsfh_spatial_importance"][IN_FIT][1:])
    assert not found[:2].any() and np.isnan(importance[:2]).all()
    np.testing.assert_allclose(found[2:].sum(1), 1)
    np.testing.assert_allclose(importance[2:], found[2:] @ part.uns["nsfh"]["factors"]["spatial_share"].to_numpy())
    np.testing.assert_equal(part.uns["nsfh"]["model"], before.uns["nsfh"]["model"])


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("nsfh", {}),
        ("pnmf", {"likelihood": "nb"}),
        ("rsf", {}),
        ("fa", {"normalize": False}),
    ],
)
def test_a_copy_of_a_fitted_gene_gets_its_loadings(model, options):
    found = with_twins(small(), model, **options).varm[f"{model}_all_loadings"]
    assert np.abs(found[120:] - found[:40]).mean() < 0.1 * np.abs(found[:40]).mean()


@pytest.mark.parametrize("model", ["nsfh", "fa"])
def test_new_genes_get_their_own_batch_effects(model):
    adata = two_sections(EFFECTS**2)
    adata = adata[(adata.obs["section"] == "a") | (adata.obsm["true_factors"][:, :2].sum(1) == 0)].copy()
    options = {"batch_key": "section"} | ({"library_key": "section"} if model == "nsfh" else {})
    found = with_twins(adata, model, **options).varm[f"{model}_all_loadings"]
    assert np.abs(found[120:] - found[:40]).mean() < 0.1 * np.abs(found[:40]).mean()


@pytest.mark.parametrize("model", ["nsfh", "fa"])
def test_a_gene_is_judged_where_it_was_measured(model):
    adata = two_sections()
    adata = adata[(adata.obs["section"] == "a") | adata.obsm["true_factors"][:, :3].any(1)].copy()
    adata = fit(adata, 7, model, mask_var=IN_FIT, library_key="section", panel_key="section")
    expected = loadings(adata[adata.obs["section"] == "a"], model)[~IN_FIT]
    adata.X[np.ix_(adata.obs["section"] == "b", ~IN_FIT)] = 0
    np.testing.assert_allclose(loadings(adata, model)[~IN_FIT], expected, atol=0.01)


@pytest.mark.warns("plainly spatial")
def test_controls_and_counts_in_unmeasured_spots_are_left_out(part):
    lone = np.where(np.arange(part.n_obs) == 7, 3, 0)
    adata = with_features(part, ["Blank-1", "lone"], np.column_stack([np.full(part.n_obs, np.nan), 0 * lone]))
    adata = fit(adata, 3, mask_var=np.append(IN_FIT, [False, False]), key_added="other")
    adata.X[:, -1] = lone
    nsf.tl.extend(adata)
    assert adata.var["other_all_spatial_importance"].isna().tolist()[-3:] == [False, True, True]


def test_a_projection_is_extended_on_the_scale_of_its_reference(part):
    new = part[:, ::-1].copy()
    nsf.tl.project(part, new, progress=False)
    np.testing.assert_allclose(loadings(new)[::-1], loadings(part), atol=0.03)


def test_a_subset_is_extended_and_a_missing_factor_is_refused(part):
    view = part[::-1, :10:-1]
    nsf.tl.extend(view)
    np.testing.assert_allclose(view.varm["nsfh_all_loadings"], loadings(part)[:10:-1], atol=3e-3)
    assert "nsfh_all_loadings" not in part.varm and "all_totals" not in part.uns["nsfh"]
    factor = part.obsm["X_nsfh"][:, 0]
    with pytest.raises(ValueError, match="hardly any of 'nsfh_1'"):
        nsf.tl.extend(part[factor < np.median(factor)])


def test_every_kind_of_matrix_gives_the_same(part, tmp_path):
    expected, counts = loadings(part), sp.csr_matrix(part.X)
    for matrix in counts.tocsc(), da.from_array(part.X, (200, 120)), counts:
        part.X = matrix
        np.testing.assert_allclose(loadings(part), expected, atol=1e-3)
    with ad.settings.override(allow_write_nullable_strings=True):
        part.write_h5ad(tmp_path / "a.h5ad")
    nsf.tl.extend(backed := ad.read_h5ad(tmp_path / "a.h5ad", backed="r"), n_jobs=3)
    np.testing.assert_allclose(backed.varm["nsfh_all_loadings"], expected, atol=1e-3)


def test_counts_that_have_moved_are_found(part):
    expected, part.raw = loadings(part), part.copy()
    part.X = np.log1p(part.X)
    np.testing.assert_array_equal(loadings(part), expected)
    part.layers["umi"], part.X, part.raw = part.raw.X, np.round(part.X), None
    np.testing.assert_array_equal(loadings(part, layer="umi"), expected)


@pytest.mark.slow
def test_on_a_cluster_the_workers_do_it(part, client, monkeypatch):
    expected = loadings(part)
    part.X = da.from_array(part.X, (200, 120))
    monkeypatch.delattr(Blocks, "load")
    monkeypatch.delattr(allocation, "_sweep")
    np.testing.assert_allclose(loadings(part), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"), [(np.log1p, "normalized or logged"), (np.flipud, "counts have changed")]
)
def test_other_counts_are_refused(part, change, message):
    part.X = change(part.X)
    with pytest.raises(ValueError, match=message):
        nsf.tl.extend(part)
    assert "nsfh_all_loadings" not in part.varm


def test_what_cannot_be_extended_is_refused(part):
    nsf.tl.pnmf(part, 2, key_added="nsfh_all", progress=False)
    with pytest.raises(ValueError, match="those of the fit 'nsfh_all'"):
        nsf.tl.extend(part, key="nsfh")
    part.uns["nsfh_all"]["model"]["fit"]["link"] = "softplus"
    with pytest.raises(ValueError, match="cannot be extended"):
        nsf.tl.extend(part, key="nsfh_all")


@pytest.mark.parametrize("key", ["nsfh", "nsf", "fa", "mefisto"])
def test_a_fit_of_the_first_format(key):
    adata = ad.read_h5ad(Path(__file__).parents[1] / "data" / "format_1.h5ad")
    nsf.tl.extend(adata, key=key)
    for read in nsf.get.loadings, nsf.get.top_genes:
        assert read(adata, key=key, all_genes=True).equals(read(adata, key=key))


@pytest.mark.warns("plainly spatial")
def test_readers_need_an_extension_of_this_fit(part):
    with pytest.raises(KeyError, match=r"Run nsf\.tl\.extend"):
        nsf.get.top_genes(part, all_genes=True)
    nsf.tl.extend(part)
    with pytest.raises(KeyError, match=r"Run nsf\.tl\.extend"):
        nsf.get.loadings(fit(part, 2), all_genes=True)
    del part.varm["nsfh_all_totals"]
    with pytest.raises(ValueError, match="is gone"):
        nsf.get.summary(part, all_genes=True)


def test_readers_cover_all_genes(part):
    part.X[:, 3] = 100 * (part.obsm["X_nsfh"][:, 0] > part.obsm["X_nsfh"][:, 0].mean())
    part.X[:, 6] = np.arange(part.n_obs) == part.obsm["X_nsfh"][:, 0].argmax()
    nsf.tl.extend(part)
    top = nsf.get.top_genes(part, 120, all_genes=True)["nsfh_1"].tolist()
    assert top[0] == "gene_3" and top.index("gene_6") > 10 and top[-2:] == ["gene_0", "gene_1"]
    assert "gene_6" in nsf.get.top_genes(part, 2, rank_by="loading", all_genes=True)["nsfh_1"].tolist()
    assert nsf.get.summary(part, all_genes=True)["top_genes"].iloc[0].startswith("gene_3,")
    assert nsf.pl.top_genes(part, 1, n_genes=1, all_genes=True, show=False)[1].get_title() == "gene_3"

    lda, fitted = nsf.get.loadings(part, style="lda", all_genes=True), nsf.get.loadings(part, style="lda")
    np.testing.assert_allclose(lda.sum(), 1)
    np.testing.assert_allclose(lda[IN_FIT] / lda[IN_FIT].sum(), fitted)
    design = results.read(part, None, None).model.size_factors @ part.obsm["X_nsfh"]
    by_factor = part.uns["nsfh"]["all_totals"][:, 1] * design
    np.testing.assert_allclose((lda @ by_factor)[~IN_FIT], part.X.sum(0)[~IN_FIT], rtol=2e-3)


def test_the_extension_survives_a_subset_and_a_file(part, tmp_path):
    nsf.tl.extend(part)
    kept = part.var_names[np.argsort(-part.varm["nsfh_all_loadings"][:, 0])[:40]]
    with ad.settings.override(allow_write_nullable_strings=True):
        part[5:, kept].copy().write_h5ad(tmp_path / "a.h5ad")
    assert not null_elements(tmp_path / "a.h5ad")
    subset = ad.read_h5ad(tmp_path / "a.h5ad")
    then, now = (nsf.get.top_genes(each, 120, all_genes=True)["nsfh_1"] for each in (part, subset))
    assert then[then.isin(kept)].tolist() == now.tolist()
    then, now = (nsf.get.loadings(each, style="lda", all_genes=True) for each in (part, subset))
    np.testing.assert_allclose(now, then.loc[kept])


def test_fractions_in_a_gene_that_was_left_out_can_be_allowed(adata):
    adata = fit(adata, mask_var=np.arange(adata.n_vars) > 0)
    adata.X[:, 0] = 0.9 * adata.X[:, 1]
    with pytest.raises(ValueError, match="check_values=False"):
        nsf.tl.extend(adata)
    nsf.tl.extend(adata, check_values=False)
    np.testing.assert_allclose(*adata.varm["nsfh_all_loadings"][:2], atol=0.03)
