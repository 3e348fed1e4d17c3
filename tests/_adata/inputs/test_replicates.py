"""Samples that are parts of one patient."""

import numpy as np
import pytest
from helpers import fit, on_a_grid

import nsf

SECTION = np.arange(24).repeat(25)


def study(between, **options):
    """Eight patients, who differ by so much, with three sections each."""
    rng = np.random.default_rng(0)
    levels = rng.lognormal(0, between, (8, 4)).repeat(3, 0) * rng.lognormal(0, 0.05, (24, 4))
    adata = on_a_grid(np.repeat(20 * (np.eye(4)[np.arange(600) % 4] + 0.1) * levels[SECTION], 10, 1))
    adata.obs = adata.obs.assign(section=SECTION, code=SECTION // 3, treated=SECTION >= 12)
    return fit(adata, 4, "pnmf", **options)


def run(adata, sample_key="section", **options):
    return nsf.tl.differential(adata, "treated", sample_key=sample_key, **options)


@pytest.mark.parametrize("name", ["patient", "Donor_ID", "mouse.id", "patient_barcode"])
def test_the_name_of_a_column_tells(name):
    adata = study(0)
    assert len(run(adata)) == 4
    adata.obs = adata.obs.rename(columns={"code": name})
    adata.obs["sample"] = adata.obs["section"]
    for key in ("section", "sample", [name, "sample"]):
        with pytest.raises(ValueError, match=f"no independent replicates.*sample_key='{name}'"):
            run(adata, key)
    assert len(run(adata, name)) == 4


@pytest.mark.parametrize(("between", "options"), [(0.3, {}), (0, {"batch_key": "code"})])
def test_so_do_the_shares_and_the_batches_of_the_fit(between, options):
    adata = study(between, **options)
    with pytest.raises(ValueError, match="sample_key='code'"):
        run(adata)
    adata.obs["subject"] = adata.obs["section"]
    assert len(run(adata, "subject")) == 4


def test_one_patient_in_each_group_and_pairs_within_sections():
    adata = study(0)
    adata.obs["patient"] = adata.obs["treated"].map({True: "A", False: "B"})
    with pytest.raises(ValueError, match="sample_key='patient'"):
        run(adata)
    adata.obs["patient"], adata.obs["treated"] = adata.obs["code"], np.arange(600) % 25 < 12
    with pytest.raises(ValueError, match="sample_key='patient'"):
        run(adata, paired=True)
    assert len(run(adata, "patient", paired=True)) == 4


def test_what_samples_may_share():
    adata = study(0, batch_key="treated")
    adata.obs = adata.obs.assign(
        mouse=SECTION % 12, patient_sex=SECTION % 2, patient=adata.obs["treated"], animal="mouse"
    )
    assert len(run(adata)) == 4


def test_a_line_through_sections_needs_the_patients_as_covariates():
    adata = study(0.3)
    adata.obs = adata.obs.assign(patient=adata.obs["code"].astype(str), depth=np.sqrt(SECTION + 0.5))
    with pytest.raises(ValueError, match="sample_key='patient'"):
        nsf.tl.differential(adata, "depth", sample_key="section")
    assert len(nsf.tl.differential(adata, "depth", sample_key="section", covariates="patient")) == 4
