from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import EFFECTS, fit, lazy, said, small, two_sections

import nsf
from nsf._core.counts import blocks

OWN, SHARED = 0, 60  # the genes that change in the first program of `trial`


@pytest.fixture
def donors(fitted):
    fitted.obs["donor"] = np.resize(list("cab"), fitted.n_obs)
    return fitted


def dense(adata, chosen, sample_key="donor", all_genes=False):
    """Samples × genes, before rounding."""
    factors, loadings = adata.obsm["X_nsfh"], nsf.get.loadings(adata, all_genes=all_genes)
    weights = loadings.to_numpy()
    shares = factors[:, chosen] @ weights[:, chosen].T / (factors @ weights.T)
    return (adata.to_df()[loadings.index] * shares).groupby(adata.obs[sample_key], observed=True).sum()


def assert_rounded(bulk, expected):
    expected = expected.loc[:, (expected > 0.5).any()]
    assert bulk.X.dtype == np.int64 and not bulk.is_view
    assert list(bulk.obs_names) == list(expected.index) and list(bulk.var_names) == list(expected.columns)
    np.testing.assert_allclose(bulk.X, expected, atol=0.501)


@pytest.mark.parametrize(("factor", "chosen"), [(2, [1]), ("nsfh_3", [2]), ([1, "nsfh_5", 1], [0, 4])])
def test_counts_are_split_as_dense_algebra_does(factor, chosen, donors):
    bulk, expected = nsf.get.pseudobulk(donors, "donor", factor=factor), dense(donors, chosen)
    assert_rounded(bulk, expected)
    whole = donors.to_df().groupby(donors.obs["donor"]).sum()
    np.testing.assert_allclose(bulk.obs["share"], expected.sum(axis=1) / whole.sum(axis=1), 1e-4)
    np.testing.assert_allclose(bulk.var["share"], (expected.sum() / whole.sum())[bulk.var_names], 1e-4)


def test_without_a_factor_all_counts_are_summed_and_annotated(donors):
    donors.obs["ill"], donors.var["symbol"] = donors.obs["donor"] == "b", donors.var_names + "!"
    bulk = nsf.get.pseudobulk(donors, "donor")
    np.testing.assert_array_equal(bulk.X, donors.to_df().groupby(donors.obs["donor"]).sum())
    assert bulk.obs[["ill", "n_obs", "share"]].to_numpy().tolist() == [[False, 108, 1], [True, 108, 1], [False, 108, 1]]
    assert list(bulk.var["symbol"]) == list(bulk.var_names + "!") and "share" not in donors.var


def test_subset_shuffled_and_renamed(donors):
    rng = np.random.default_rng(0)
    adata = donors[rng.permutation(donors.n_obs)[:250], rng.permutation(donors.n_vars)[:90]].copy()
    adata.obs_names, adata.var_names = "new" + adata.obs_names, "new" + adata.var_names
    assert_rounded(nsf.get.pseudobulk(adata, "donor", factor=1), dense(adata, [0]))


def test_batch_effects_stay_in_the_counts():
    adata = fit(two_sections(EFFECTS), library_key="section", batch_key="section")
    assert_rounded(nsf.get.pseudobulk(adata, "section", factor=1), dense(adata, [0], "section"))


def test_a_projection_is_split_on_the_scale_of_its_reference(fitted):
    new = small()[:150].copy()
    new.obs["donor"] = "a"
    nsf.tl.project(fitted, new, progress=False)
    shares = nsf.get.factors(new, style="lda").to_numpy()
    weights = nsf.get.loadings(new, style="lda").to_numpy()
    expected = (new.to_df() * (shares[:, :1] @ weights[:, :1].T / (shares @ weights.T))).groupby(new.obs["donor"]).sum()
    assert_rounded(nsf.get.pseudobulk(new, "donor", factor=1, min_counts=0), expected)


@pytest.mark.parametrize("place", ["csc", "layer", "raw", "backed", "dask"])
def test_counts_are_read_from_anywhere_a_few_blocks_at_a_time(place, donors, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "TILE", 16)
    monkeypatch.setattr(blocks, "ENTRIES_PER_BLOCK", 1)
    monkeypatch.setattr(blocks, "_BLOCKS_AT_ONCE", 1)
    expected, whole = dense(donors, [0]), dense(donors, slice(None))
    if place == "csc":
        donors.X = sp.csc_matrix(donors.X.astype(np.int64))
    elif place == "layer":
        donors.layers["moved"], donors.X = donors.X, 2 * donors.X
    elif place == "raw":
        donors.raw, donors.X = donors.copy(), np.log1p(donors.X)
    elif place == "backed":
        donors.write_h5ad(tmp_path / "a.h5ad")
        donors = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    else:
        donors.X = lazy(donors, tmp_path / "a.h5ad", chunks=(50, donors.n_vars)).X
    options = {"layer": "moved" if place == "layer" else None, "n_jobs": 2}
    assert_rounded(nsf.get.pseudobulk(donors, "donor", factor=1, **options), expected)
    assert_rounded(nsf.get.pseudobulk(donors, "donor", **options), whole)


def test_all_genes_but_those_that_a_panel_lacks():
    adata = two_sections()
    adata.X[adata.obs["section"] == "b", 110:] = 0
    adata = fit(adata, library_key="section", panel_key="section", mask_var=np.arange(120) < 80)
    assert nsf.get.pseudobulk(adata, "section").n_vars == 80
    with pytest.raises(KeyError, match=r"Run nsf\.tl\.extend"):
        nsf.get.pseudobulk(adata, "section", all_genes=True)
    nsf.tl.extend(adata)
    bulk = nsf.get.pseudobulk(adata, "section", factor=2, all_genes=True)
    assert_rounded(bulk, dense(adata, [1], "section", all_genes=True).iloc[:, :110])


def test_samples_with_next_to_none_of_the_factor_are_left_out(donors):
    donors.obs["donor"] = pd.Categorical(np.where(donors.obsm["X_nsfh"][:, 0].argsort().argsort() < 3, "bare", "rich"))
    assert "are left out: 'bare'" in said(nsf.get.pseudobulk, donors, "donor", factor=1)
    bulk = nsf.get.pseudobulk(donors, "donor", factor=1)
    assert list(bulk.obs["donor"].cat.categories) == ["rich"] and bulk.X.all()
    donors.obs["spot"] = donors.obs_names
    with pytest.warns(UserWarning, match="No gene has counts in every sample"):
        assert nsf.get.pseudobulk(donors, "spot", factor=1, min_counts=0).n_obs == donors.n_obs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factor": 8}, "factor=8 does not select"),
        ({"min_counts": -1}, "min_counts must be a whole number"),
        ({"min_counts": 10**9}, "No sample has min_counts=1,000,000,000"),
        ({"sample_key": "mouse"}, "Set `sample_key`"),
    ],
)
def test_bad_arguments_are_refused(options, message, donors):
    with pytest.raises(ValueError, match=message):
        nsf.get.pseudobulk(donors, **{"sample_key": "donor"} | options)


def test_changed_counts_are_refused(donors):
    donors.X[0, 0] += 5
    with pytest.raises(ValueError, match="The counts have changed"):
        nsf.get.pseudobulk(donors, "donor")


def test_a_real_valued_fit_is_refused(adata):
    with pytest.raises(ValueError, match=r"is real-valued.* Use tl\.nsfh"):
        nsf.get.pseudobulk(fit(adata, 2, "fa"), "size_factor")


@cache
def trial():
    """Three programs in eight donors. The ill have more of the first, and in it alone two genes are tripled.

    Returns the fit, and the numbers of the programs' factors.
    """
    rng, parts = np.random.default_rng(0), {}
    for donor in range(8):
        ill = donor >= 4
        loadings = np.where(np.arange(61) // 20 == np.arange(3)[:, None], 4, 0.02) * rng.lognormal(0, 0.05, 61)
        loadings[:, SHARED] = 2
        loadings[0, [OWN, SHARED]] *= 3 if ill else 1
        shares = rng.dirichlet([0.2 if ill else 0.1, 0.1, 0.1], 300)
        obs = pd.DataFrame({"condition": "ill" if ill else "well"}, np.arange(300).astype(str))
        parts[str(donor)] = ad.AnnData(rng.poisson(shares @ loadings).astype(np.float32), obs)
    adata = fit(ad.concat(parts, label="donor", index_unique="-"), 3, "pnmf")
    return adata, nsf.get.loadings(adata).to_numpy()[[10, 30, 50]].argmax(1) + 1


def log2_changes(bulk):
    logs = np.log2(bulk.to_df() + 0.5)
    changes = logs[4:].mean() - logs[:4].mean()
    return changes - changes[bulk.var["share"] > 0.5].median()


def test_a_change_is_found_in_its_program_and_a_shared_gene_leaks_a_little():
    adata, factors = trial()
    first, second = (nsf.get.pseudobulk(adata, "donor", factor=factor) for factor in factors[:2])
    changes, elsewhere = log2_changes(first), log2_changes(second)
    assert changes[str(OWN)] == pytest.approx(np.log2(3), abs=0.15)
    assert changes.iloc[1:20].abs().max() < 0.2  # although the ill have more of the program
    assert 1.2 < changes[str(SHARED)] < np.log2(3) and 0 < elsewhere[str(SHARED)] < 0.5


@pytest.mark.slow
def test_pydeseq2_takes_it_as_it_is():
    dds, ds = pytest.importorskip("pydeseq2.dds"), pytest.importorskip("pydeseq2.ds")
    adata, factors = trial()
    bulk = nsf.get.pseudobulk(adata, "donor", factor=factors[0])
    model = dds.DeseqDataSet(adata=bulk, design="~condition", n_cpus=1, quiet=True)
    model.deseq2()
    tests = ds.DeseqStats(model, ["condition", "ill", "well"], n_cpus=1, quiet=True)
    tests.summary()
    assert list(tests.results_df.query("padj < 0.01").index) == [str(OWN), str(SHARED)]


def test_repeated_gene_names_become_unique(mice):
    mice.var_names = [*mice.var_names[:-1], mice.var_names[0]]
    bulk = nsf.get.pseudobulk(mice, "mouse")
    assert bulk.var_names.is_unique and bulk.X.sum() == mice.X.sum()
