"""What users have made or renamed stays."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import deconvolved, fit, said, small, with_reference

import nsf


def test_domains_are_refused_under_the_name_of_a_column_of_the_user(adata):
    adata.obs["tissue_domain"] = "drawn"
    adata = fit(adata, key_added="tissue")
    with pytest.raises(ValueError, match=r"obs\['tissue_domain'\] is not from nsf"):
        nsf.tl.domains(adata)
    assert set(adata.obs["tissue_domain"]) == {"drawn"}


EDITS = {
    "renamed": lambda column: column.cat.rename_categories(list("abcd")),
    "swapped": lambda column: column.cat.rename_categories(list("2134")),
    "merged": lambda column: column.astype(str).replace("4", "3"),
    "one spot": lambda column: column.mask(np.arange(len(column)) == 5),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("step", [fit, lambda adata: nsf.tl.domains(adata, 3, copy=True)], ids=["fit", "domains"])
def test_edited_domains_are_kept_with_their_colors(fitted, step, edit):
    nsf.tl.domains(fitted, 4)
    fitted.obs["nsfh_domain"], fitted.uns["nsfh_domain_colors"] = EDITS[edit](fitted.obs["nsfh_domain"]), ["red"] * 4
    fitted.obs["nsfh_domain_old"] = "taken"
    after = step(fitted)
    pd.testing.assert_series_equal(after.obs["nsfh_domain_old2"], fitted.obs["nsfh_domain"], check_names=False)
    assert set(after.obs["nsfh_domain_old"]) == {"taken"} and after.uns["nsfh_domain_old2_colors"] == ["red"] * 4


def test_untouched_labels_leave_no_copy(fitted):
    nsf.tl.domains(fitted, 4)
    part = fitted[:40:-1].copy()
    nsf.tl.domains(part, 2)
    assert not [name for name in fit(part).obs if "domain" in name]


def test_edited_cell_types_are_kept():
    adata, reference = with_reference()
    adata = deconvolved(deconvolved(adata, reference), reference)
    assert "deconvolve_label_old" not in adata.obs
    adata.obs["deconvolve_label"] = adata.obs["deconvolve_label"].cat.rename_categories(str.lower)
    assert list(deconvolved(adata, reference).obs["deconvolve_label_old"]) == list(adata.obs["deconvolve_label"])


@pytest.mark.parametrize(
    ("tool", "slot", "name"),
    [
        (nsf.pp.size_factors, "obs", "size_factor"),
        (nsf.pp.highly_deviant_genes, "var", "highly_deviant"),
        (nsf.pp.highly_deviant_genes, "var", "deviance"),
        (nsf.tl.spatial_genes, "var", "nsfh_spatial_padj"),
        (nsf.tl.extend, "var", "nsfh_all_spatial_importance"),
        (nsf.tl.domains, "obs", "nsfh_domain_confidence"),
    ],
)
def test_every_tool_keeps_the_users_column_and_replaces_its_own(fitted, tool, slot, name):
    frame = getattr(fitted, slot)
    frame[name] = mine = np.linspace(1, 2, len(frame))
    assert f"keeps it as '{name}_old'" in said(tool, fitted)
    assert "keeps it" not in said(tool, fitted)
    np.testing.assert_array_equal(getattr(fitted, slot)[f"{name}_old"], mine)


@pytest.mark.parametrize("uns_merge", [None, "first", "same"])
def test_what_concat_leaves_blocks_nothing_and_passes_for_nothing(fitted, uns_merge):
    parts = {"a": fitted, "b": fit(small(1))}
    for part in parts.values():
        nsf.tl.domains(part, 4)
        nsf.tl.extend(part)
    joint = ad.concat(parts, label="section", index_unique="-", merge="first", uns_merge=uns_merge)
    with pytest.raises(ValueError, match=r"no fit|Fit again"):
        nsf.get.summary(joint)
    assert nsf.tl.spatial_genes(joint, copy=True).var["nsfh_spatial_padj"].notna().all()
    assert nsf.get.factors(fit(joint, model="pnmf")).columns[0] == "pnmf_1"

    before, joint = joint.obs["nsfh_domain"], fit(joint)
    with pytest.raises(KeyError, match=r"tl\.domains"):
        nsf.get.samples(joint, "section", of="domains")
    assert "nsfh_all_spatial_importance" not in joint.var and list(joint.obs["nsfh_domain_old"]) == list(before)
    assert nsf.tl.domains(joint, 4, across_batches=False, copy=True).obs["nsfh_domain"].nunique() == 4


def test_an_edited_choice_of_genes_is_kept(adata):
    for n_top_genes in (30, 20):
        assert not said(nsf.pp.highly_deviant_genes, adata, n_top_genes=n_top_genes)
    adata.var.loc[adata.var["deviance"].idxmin(), "highly_deviant"] = True
    nsf.pp.highly_deviant_genes(adata, n_top_genes=20)
    assert adata.var["highly_deviant_old"].sum() == 21
