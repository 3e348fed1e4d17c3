import numpy as np
import pandas as pd
import pytest
from helpers import fit, on_a_grid, said, two_sections
from sklearn.metrics import adjusted_rand_score

import nsf

STROMA, INFILTRATE, TUMOR = range(3)


def tumors():
    """Four patients with common stroma and a tumor program each. The last has no infiltrate, and more tumor."""
    patient, row = np.repeat(np.arange(4), 196), np.tile(np.arange(196) // 14, 4)
    region = np.where(patient < 3, np.digitize(row, [3, 6]), TUMOR * (row >= 3))
    shares = np.eye(6)[np.where(region == TUMOR, TUMOR + patient, region)]
    shares[:, STROMA] += 0.3
    adata = on_a_grid(np.repeat(8 * shares, 15, axis=1) + 0.1)
    adata.obs["patient"], adata.obs["region"] = patient, region
    adata.obsm["spatial"] = np.column_stack([row, np.arange(len(row)) % 14]).astype(float)
    return adata


@pytest.fixture(scope="module")
def _cohort():
    return fit(tumors(), "auto", library_key="patient", batch_key="patient")


@pytest.fixture
def cohort(_cohort):
    return _cohort.copy()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 4])
def test_the_search_has_room_for_each_patients_own_program(seed):
    adata = fit(tumors(), "auto", library_key="patient", batch_key="patient", rng=seed)
    assert adata.obsm["X_nsfh"].shape[1] == 6


def test_tumors_with_programs_of_their_own_are_one_kind_of_region(cohort):
    message = said(nsf.tl.domains, cohort)
    assert "The 4 factors that only one batch has" in message and "follow the samples" not in message
    assert adjusted_rand_score(cohort.obs["region"], cohort.obs["nsfh_domain"]) > 0.99
    table = nsf.get.domains(cohort)
    assert list(table)[-2:] == ["top_genes", "n_samples"] and list(table["n_samples"]) == [4, 4, 3]
    assert list(nsf.get.domains(cohort[cohort.obs["patient"] > 1])["n_samples"]) == [2, 2, 1]


def test_a_sample_has_a_domain_of_which_another_has_much_more_but_not_one_of_stray_spots(cohort):
    nsf.tl.domains(cohort, 3)
    place, patient = np.arange(cohort.n_obs) % 196, cohort.obs["patient"].to_numpy()
    large, rare = place < np.array([150, 10, 1, 0])[patient], (place > 193) & (patient > 0)
    cohort.obs["nsfh_domain"] = pd.Categorical(np.select([large, rare], ["large", "rare"], "rest"))
    assert nsf.get.domains(cohort)["n_samples"].to_dict() == {"large": 2, "rare": 3, "rest": 4}


def test_a_batch_can_keep_its_own_regions(cohort):
    message = said(nsf.tl.domains, cohort[cohort.obs["region"] == TUMOR].copy(), 4, across_batches=False)
    assert not message
    said(nsf.tl.domains, cohort, 6, across_batches=False)
    assert sorted(nsf.get.domains(cohort)["n_samples"]) == [1, 1, 1, 1, 3, 4]
    assert cohort.uns["nsfh"]["domains"]["across_batches"] is False


def test_one_batch_of_a_cohort_is_divided_as_a_single_section(cohort):
    one = cohort[cohort.obs["patient"] == 2]
    across, within = (nsf.tl.domains(one, 3, across_batches=across, copy=True) for across in (True, False))
    pd.testing.assert_frame_equal(across.obs, within.obs)
    assert adjusted_rand_score(one.obs["region"], across.obs["nsfh_domain"]) > 0.99


def test_domains_that_are_the_sections_are_refused():
    adata = tumors()
    adata = fit(adata[adata.obs["region"] == TUMOR].copy(), 4, library_key="patient")
    with pytest.raises(ValueError, match=r"batch_key='patient'.*across_batches=False"):
        nsf.tl.domains(adata, 4)
    assert "nsfh_domain" not in adata.obs
    nsf.tl.domains(adata, 4, across_batches=False)
    assert set(nsf.get.domains(adata)["n_samples"]) == {1}


@pytest.mark.parametrize("keys", [{"library_key": "sample"}, {"batch_key": "sample"}])
def test_the_depth_of_a_whole_sample_makes_no_domain(keys):
    sample, region = np.arange(900) // 450, np.arange(900) % 30 // 15
    profiles = np.random.default_rng(1).gamma(0.5, 2, (2, 80))
    adata = on_a_grid((profiles + 2 * profiles.mean(0))[region] * 10.0 ** sample[:, None])
    adata.obs["sample"] = sample
    adata = nsf.tl.domains(fit(adata, "auto", **keys), 2, copy=True)
    assert adjusted_rand_score(region, adata.obs["nsfh_domain"]) > 0.99


def test_batches_with_nothing_in_common_keep_their_regions():
    patient, region = np.arange(400) // 200, np.arange(400) // 100
    adata = on_a_grid(np.repeat(8 * np.eye(4)[region], 15, axis=1) + 0.1)
    adata.obs["patient"] = patient
    adata = fit(adata, "auto", library_key="patient", batch_key="patient")
    assert "Fewer domains may be" in said(nsf.tl.domains, adata, 4)
    assert adjusted_rand_score(region, adata.obs["nsfh_domain"]) > 0.9
    assert "follow the samples" in said(nsf.tl.domains, adata)
    assert adjusted_rand_score(region, adata.obs["nsfh_domain"]) > 0.8


def test_batches_that_differ_have_no_pattern_for_that(cohort):
    for patient in range(4):
        rows = np.flatnonzero(cohort.obs["patient"] == patient)
        cohort.obsm["spatial"][rows] = np.random.default_rng(patient).permutation(cohort.obsm["spatial"][rows])
    assert "No spatial pattern exceeds noise" in said(nsf.tl.domains, cohort)


def test_the_order_of_a_cohort_does_not_matter(cohort):
    other = cohort[np.random.default_rng(0).permutation(cohort.n_obs)].copy()
    first, second = (nsf.tl.domains(adata, 3, copy=True).obs for adata in (cohort, other))
    pd.testing.assert_frame_equal(first, second.loc[first.index])


@pytest.mark.warns("plainly are not", sometimes=True)
def test_a_real_valued_fit_has_domains_across_batches():
    adata = fit(two_sections(), 7, "rsf", library_key="section", batch_key="section")
    nsf.tl.domains(adata, 5)
    assert set(nsf.get.domains(adata)["n_samples"]) == {2}


def test_a_chosen_number_that_follows_the_samples_is_lowered(cohort, monkeypatch):
    monkeypatch.setattr("nsf._core.analysis.domains.number.choose", lambda *_: 8)
    monkeypatch.setattr("nsf.tl._domains._follow", lambda _, labels: labels.max() >= 3)
    assert "Chose 3 domains" in said(nsf.tl.domains, cohort)
    assert adjusted_rand_score(cohort.obs["region"], cohort.obs["nsfh_domain"]) > 0.99


def test_small_fields_of_view_may_each_lie_in_one_region():
    adata = on_a_grid(np.repeat(8 * np.eye(4)[np.arange(144) // 36], 15, axis=1) + 0.1)
    adata.obs["fov"] = np.arange(144) // 36
    adata = fit(adata, 4, "pnmf", library_key="fov")
    assert "follow the samples" in said(nsf.tl.domains, adata, 4, scale=0)
    assert adjusted_rand_score(adata.obs["fov"], adata.obs["pnmf_domain"]) == 1
