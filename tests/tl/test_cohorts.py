from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import fit, matched, two_sections

import nsf
from nsf._core.model import postprocess

PATIENT, PRIVATE = np.repeat(np.arange(4), 144), 3


@cache
def patients():
    """Three programs in changing amounts and a fourth that only the first patient has, under technical effects."""
    rng = np.random.default_rng(0)
    factors = rng.gamma(0.7, 1, (len(PATIENT), 4)) * rng.lognormal(0, 0.4, (4, 4))[PATIENT]
    factors[:, PRIVATE] = np.where(PATIENT == 0, rng.gamma(4, 0.5, len(PATIENT)), 0)
    shares, loadings = factors / factors.sum(1, keepdims=True), np.kron(np.eye(4), np.full(30, 1 / 30))
    counts = rng.poisson((400 * shares @ loadings + 0.1) * rng.lognormal(0, 0.2, (4, 120))[PATIENT]).astype(np.float32)
    obs = pd.DataFrame({"patient": PATIENT}).rename(index=str)
    adata = ad.AnnData(counts, obs, obsm={"spatial": rng.random((len(obs), 2)), "shares": shares})
    adata = fit(adata, "auto", "pnmf", batch_key="patient")
    return adata, matched(shares, nsf.get.factors(adata, style="lda").to_numpy())[1]


def test_shares_are_true_in_each_batch_and_what_is_private_gets_a_factor():
    adata, partners = patients()
    truth = pd.DataFrame(adata.obsm["shares"]).groupby(PATIENT).mean()
    np.testing.assert_allclose(nsf.get.samples(adata, "patient").X[:, partners], truth, atol=0.04)
    table = adata.uns["pnmf"]["factors"]
    assert len(table) == 4 and list(table["shared"].iloc[partners]) == [True, True, True, False]
    assert table["n_samples"].iloc[partners[PRIVATE]] == 1
    assert (nsf.get.top_genes(adata, 10).iloc[:, partners].astype(int) // 30 == np.arange(4)).all(axis=None)


def test_occurrence_follows_the_samples_that_are_asked_for():
    adata = patients()[0].copy()
    adata.obs["third"] = np.arange(adata.n_obs) % 3
    assert set(nsf.get.samples(adata, "third").var["n_samples"]) == {3}


def test_the_summary_ends_with_the_samples(fitted):
    adata = nsf.tl.stability(fit(two_sections(), library_key="section"), n_runs=1, progress=False, copy=True)
    assert list(nsf.get.summary(adata))[-3:] == ["top_genes", "n_samples", "shared"]
    assert "shared" not in fitted.uns["nsfh"]["factors"]


def test_two_factors_are_not_alike_for_belonging_to_one_sample():
    left, right = (PATIENT == 0)[:, None] * np.random.default_rng(0).gamma(30, size=(2, len(PATIENT), 1))
    within = np.corrcoef(left[PATIENT == 0, 0], right[PATIENT == 0, 0])[0, 1]
    assert postprocess.likeness(left, right, None) > 0.95
    assert postprocess.likeness(left, right, PATIENT).item() == pytest.approx(within)


def test_a_gene_that_abounds_where_its_factor_is_absent_is_no_top_gene():
    adata, partners = patients()
    adata, name = adata.copy(), f"pnmf_{partners[0] + 1}"
    best = nsf.get.top_genes(adata, 1)[name].item()
    poorest = nsf.get.samples(adata, "patient").X[:, partners[0]].argmin()
    adata.uns["pnmf"]["model"]["fit"]["batch_terms"][poorest, int(best)] = 30
    assert best not in nsf.get.top_genes(adata, 25)[name].to_numpy()


def test_a_marker_of_a_domain_is_true_of_its_counts():
    adata = nsf.tl.domains(patients()[0].copy(), 1, copy=True)
    adata.obs["pnmf_domain"] = pd.Categorical(np.where(PATIENT == 0, "1", "2"))
    best = nsf.get.domains(adata, n_genes=1).loc["1", "top_genes"]
    assert int(best) // 30 == PRIVATE
    adata.uns["pnmf"]["model"]["fit"]["batch_terms"][0, int(best)] = 1e-9
    assert best not in nsf.get.domains(adata, n_genes=60).loc["1", "top_genes"].split(", ")


def test_an_earlier_fit_warns_of_extreme_effects_and_keeps_them():
    adata = patients()[0].copy()
    adata.uns["pnmf"]["format_version"] = 2
    before = nsf.tl.predict(adata).X
    adata.uns["pnmf"]["model"]["fit"]["batch_terms"][1, 0] *= 0.001
    with pytest.warns(UserWarning, match="extreme batch effects.*Fit again"):
        after = nsf.tl.predict(adata).X
    np.testing.assert_allclose(after[PATIENT == 1, 0], 0.001 * before[PATIENT == 1, 0], rtol=1e-4)
    with pytest.warns(UserWarning):
        nsf.tl.enrich(adata, {"set": adata.var_names[:9]})  # which stores it in the current format
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="extreme batch effects"):
        nsf.tl.differential(adata, "patient", sample_key="patient")
