"""Flags on technical factors, and what leaves out those that are set aside."""

from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import fit, said
from sklearn.metrics import adjusted_rand_score

import nsf

SIDE = 48
X, Y = np.indices((SIDE, SIDE)).reshape(2, -1)
NAMED = {"mitochondrial": "mt-Nd{}", "ribosomal": "Rpl{}", "stress": ["Fos", "Jun", "Egr1", "Atf3", "Hspa1a", "Fosb"]}


@cache
def _with(kind):
    """Two halves with programs of their own, and a third program that is planted."""
    rng = np.random.default_rng(0)
    depths, patches = rng.lognormal(0, 0.5, SIDE**2), np.sin(X / 2.5) * np.sin(Y / 3.5) > 0
    amounts = {
        "depth": 0.3 / depths,
        "field edges": (X % 12 == 0) | (X % 12 == 11) | (Y % 12 == 0) | (Y % 12 == 11),
        "rim": np.minimum(np.minimum(X, Y), SIDE - 1 - np.maximum(X, Y)) < 3,
        "one batch": patches & (Y < 16),
        "layer": X < 3,
    }
    factors = np.column_stack([X < SIDE / 2, X >= SIDE / 2, amounts.get(kind, 3.0 * patches)]) + 0.02
    counts = rng.poisson(np.repeat(factors, 6, 1) * 10 * depths[:, None])
    own = NAMED.get(kind, "Rps6ka{}")  # a kinase
    own = [own.format(j + 1) for j in range(6)] if isinstance(own, str) else own
    var = pd.DataFrame({"symbol": [*"abcdefghijkl", *own]}, [f"ENSG{j}" for j in range(18)])
    obs = pd.DataFrame({"day": np.array(["a; b", "c", "d"])[Y // 16]}).rename(index=str)
    adata = ad.AnnData(counts.astype(np.float32), obs, var, obsm={"spatial": np.column_stack([X, Y]).astype(float)})
    return fit(adata, 3, n_spatial="auto", batch_key="day" if kind == "one batch" else None, spill=False)


def planted(kind):
    return (adata := _with(kind).copy()), nsf.get.loadings(adata).iloc[-1].idxmax()


@pytest.mark.parametrize("kind", [*NAMED, "depth", "field edges", "rim", "one batch"])
def test_each_kind_is_flagged_with_a_reason(kind):
    adata, factor = planted(kind)
    table = nsf.get.summary(adata)
    assert table["flags"].to_dict() == {name: kind * (name == factor) for name in table.index}
    assert (table["flag_reasons"] != "").equals(table["flags"] != "")


@pytest.mark.parametrize("kind", ["layer", "patches"])
def test_a_layer_at_one_side_and_patches_with_more_rna_are_not(kind):
    assert set(nsf.get.summary(planted(kind)[0])["flags"]) == {""}


def test_fields_of_view_may_be_named_and_out_of_line():
    adata, _ = planted("field edges")
    adata.obs["fov"] = X // 12 * 4 + Y // 12
    adata.obsm["spatial"] += 5.0 * np.column_stack([Y // 12, X // 12])  # no line crosses the tissue
    table = nsf.get.summary(fit(adata, 3, n_spatial="auto", spill=False))
    assert [reason.partition(" as high ")[2][:12] for reason in table["flag_reasons"] if reason] == ["at the edges"]


def test_a_merged_factor_has_the_flags_of_most_of_it():
    adata, factor = planted("one batch")
    nsf.tl.rename(adata, {factor: "x"})
    assert nsf.get.summary(adata).loc["x", "flag_reasons"].endswith("batch a; b")
    nsf.tl.rename(adata, {nsf.get.summary(adata)["share"].idxmax(): "x"})
    assert nsf.get.summary(adata).loc["x", ["flags", "n_samples", "shared"]].tolist() == ["", 3, True]


@pytest.mark.parametrize(("tool", "column"), [(nsf.tl.domains, "nsfh_domain"), (nsf.tl.cell_types, "nsfh_label")])
def test_domains_and_labels_leave_it_out(tool, column):
    adata, factor = planted("patches")
    tool(adata, 2)
    assert adjusted_rand_score(X < SIDE / 2, tool(adata, 4, copy=True).obs[column]) < 0.6
    assert f"run nsf.tl.{tool.__name__} again" in said(nsf.tl.set_aside, adata, factor)
    tool(adata)
    assert adjusted_rand_score(X < SIDE / 2, adata.obs[column]) > 0.9
    table = getattr(nsf.get, tool.__name__)(adata)
    assert (
        not table["top_factors"].str.contains(factor).any() and not table["top_genes"].str.contains("ENSG1[2-7]").any()
    )


def test_tests_leave_it_out_until_it_is_brought_back(mice):
    before = nsf.tl.differential(mice, "treated", sample_key="mouse")
    nsf.tl.colocalization(mice)
    nsf.tl.set_aside(mice, 4)
    nsf.tl.set_aside(mice, ["pnmf_3"])
    assert list(nsf.get.summary(mice)["set_aside"]) == [False, False, True, True]
    assert set(mice.uns["pnmf"]["differential"]["table"]["factor"]) == {"pnmf_1", "pnmf_2"}
    assert set(mice.uns["pnmf_colocalization"]["table"]["near"]) == {"pnmf_1", "pnmf_2"}
    assert "set aside" in nsf.pl.factors(mice, 4, show=False)[0].get_title()
    with pytest.raises(ValueError, match="all factors aside"):
        nsf.tl.set_aside(mice, [1, 2])
    with pytest.raises(ValueError, match="merge factors that are set aside with others"):
        nsf.tl.rename(mice, {1: "a", 4: "a"})
    nsf.tl.set_aside(mice, None)
    np.testing.assert_array_equal(mice.uns["pnmf"]["differential"]["table"]["pvalue"], before["pvalue"])


def test_labels_that_exist_keep_their_markers(spilled):
    nsf.tl.cell_types(spilled, 5)
    before = nsf.get.cell_types(spilled)
    nsf.tl.set_aside(spilled, nsf.get.summary(spilled).index == "nsfh_2")
    assert nsf.get.cell_types(spilled).equals(before) and nsf.get.summary(spilled)["set_aside"].sum() == 1


def test_all_that_are_flagged():
    adata, factor = planted("rim")
    assert nsf.get.summary(nsf.tl.set_aside(adata, "flagged", copy=True)).query("set_aside").index.tolist() == [factor]
