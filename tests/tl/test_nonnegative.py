"""The nonnegative models by the default method, against simulated truth."""

import numpy as np
import pytest
from helpers import assert_same_fit, first_is_quick, fit, matched, two_sections

import nsf


@pytest.mark.parametrize("simulate", [nsf.datasets.ggblocks, nsf.datasets.quilt])
@pytest.mark.parametrize("seed", first_is_quick(range(10)))
def test_recovers_every_factor_in_its_role(simulate, seed):
    adata = fit(simulate(rng=seed), rng=seed)
    r, partners = matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])
    assert r.min() >= 0.98
    assert list(adata.uns["nsfh"]["factors"]["spatial"].iloc[partners]) == [True] * 4 + [False] * 3
    assert adata.uns["nsfh"]["converged"]


@pytest.mark.slow
@pytest.mark.parametrize("simulate", [nsf.datasets.ggblocks, nsf.datasets.quilt])
def test_space_halves_the_deviance_at_held_out_spots(simulate):
    table = nsf.tl.compare(simulate(n_nonspatial=0), models=["nsf", "pnmf"], n_factors=4, progress=False)
    assert table["deviance"][0] < table["deviance"][1] / 2


@pytest.mark.parametrize(("model", "n_spatial"), [("nsf", 4), ("pnmf", 0)])
@pytest.mark.warns("plainly spatial", sometimes=True)
def test_special_cases_of_the_hybrid(adata, model, n_spatial):
    assert_same_fit(fit(adata, 4, model, key_added="nsfh"), fit(adata, 4, n_spatial=n_spatial), rtol=0)


def test_nonspatial_models_need_no_coordinates(adata):
    del adata.obsm["spatial"]
    adata = fit(adata, 7, "pnmf")
    assert adata.uns["pnmf"]["factors"]["morans_i"].isna().all()
    assert matched(adata.obsm["true_factors"], adata.obsm["X_pnmf"])[0].min() > 0.98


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
