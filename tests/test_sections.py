"""Several sections, batches, projection and stability."""

import numpy as np
import pytest
from helpers import fit, matched, small, two_sections

import nsf

EFFECTS = np.random.default_rng(0).lognormal(0, 0.6, 120)


def test_each_section_has_its_own_field():
    adata = fit(two_sections(), library_key="section")
    assert matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])[0].min() > 0.98
    for name in "ab":
        own = adata[adata.obs["section"] == name]
        there = nsf.tl.predict(adata, own.obsm["spatial"], library_id=name).obsm["X_nsfh"]
        np.testing.assert_allclose(there[:, :4], own.obsm["X_nsfh"][:, :4], rtol=1e-5)
        assert list(nsf.tl.predict(adata, library_id=name).obs_names) == list(own.obs_names)
    with pytest.raises(ValueError, match="library_id`: 'a', 'b'"):
        nsf.tl.predict(adata, [[1, 1]])


def test_sections_need_no_alignment():
    adata = two_sections()
    before = fit(adata, library_key="section").obsm["X_nsfh"]
    adata.obsm["spatial"][324:] += [1234.5, -77]
    np.testing.assert_array_equal(fit(adata, library_key="section").obsm["X_nsfh"], before)


@pytest.mark.parametrize("likelihood", ["poisson", "nb"])
@pytest.mark.parametrize("seed", range(3))
def test_a_planted_batch_effect_is_recovered(likelihood, seed):
    adata = fit(two_sections(EFFECTS, rng=seed), library_key="section", batch_key="section", likelihood=likelihood)
    assert matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])[0].min() >= 0.98
    effects = nsf.get.batch_effects(adata)
    np.testing.assert_array_equal(effects, adata.varm["nsfh_batch_effects"])
    assert np.corrcoef(np.log(effects["b"] / effects["a"]), np.log(EFFECTS))[0, 1] > 0.97
    np.testing.assert_allclose(nsf.tl.predict(adata, library_id="b").X.sum(0), adata.X[324:].sum(0), rtol=0.1)


def test_no_batch_effect_is_invented():
    effects = nsf.get.batch_effects(fit(two_sections(), library_key="section", batch_key="section"))
    assert np.abs(np.log(effects)).max(axis=None) < 0.15


@pytest.mark.parametrize("model", ["nsfh", "pnmf", "rsf", "fa"])
def test_projection_keeps_each_factors_meaning(model):
    both = two_sections()
    reference = fit(both[:324].copy(), 7 if model in ("nsfh", "pnmf") else 4, model)
    new = both[324:, np.random.default_rng(0).permutation(120)[:100]].copy()
    with pytest.warns(UserWarning, match="20 of the 120 fitted genes are missing"):
        nsf.tl.project(reference, new, progress=False)
    assert (
        np.diag(
            np.corrcoef(reference.obsm[f"X_{model}"].T, new.obsm[f"X_{model}"].T), len(new.uns[model]["factors"])
        ).min()
        > 0.97
    )
    np.testing.assert_allclose(new.varm[f"{model}_loadings"], reference[:, new.var_names].varm[f"{model}_loadings"])
    assert set(new.uns[model]["missing_genes"]) == set(both.var_names) - set(new.var_names)
    assert nsf.tl.predict(new, [[3.5, 3.5]]).shape == (1, 100)


def test_projection_gives_a_new_slide_its_own_batch_effect():
    reference = fit(two_sections(), library_key="section", batch_key="section")
    new = two_sections(EFFECTS)[324:].copy()
    nsf.tl.project(reference, new, progress=False)
    assert matched(new.obsm["true_factors"], new.obsm["X_nsfh"])[0].min() > 0.98
    assert np.corrcoef(np.log(nsf.get.batch_effects(new)["b"]), np.log(EFFECTS))[0, 1] > 0.97


def test_projection_refuses_other_genes(fitted, adata):
    adata.var_names = [f"ENSG{j}" if j > 20 else name for j, name in enumerate(adata.var_names)]
    with pytest.raises(ValueError, match="Too few genes match: 21 of the 120"):
        nsf.tl.project(fitted, adata)
    assert not adata.uns


def test_stability_tells_true_factors_from_spare_ones():
    adata = fit(small(n_nonspatial=0), 7, "pnmf", mask_var=np.arange(120) < 100)
    nsf.tl.stability(adata, n_runs=3, progress=False)
    assert nsf.get.summary(adata)["stability"].min() < 0.97
    adata = nsf.tl.stability(fit(adata, 4, "pnmf"), n_runs=3, progress=False, copy=True)
    assert nsf.get.summary(adata)["stability"].min() > 0.99
