import anndata as ad
import numpy as np
import pandas as pd
import pytest
from cells import discoveries, tumor
from helpers import fit, on_a_grid, said
from scipy.ndimage import gaussian_filter

import nsf


def clumps(seed, n_kinds=4, gap=None):
    """Independent, in a disk. With a gap, half of the second kind lies so far from a cell of the first."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 600, (n_kinds, 80, 2))[:, rng.integers(80, size=1000)] + rng.normal(
        0, 7, (n_kinds, 1000, 2)
    )
    if gap is not None:
        angles = rng.uniform(0, 2 * np.pi, 500)
        places[1, :500] = places[0, :500] + gap * np.transpose([np.cos(angles), np.sin(angles)])
    obs = pd.DataFrame({"kind": pd.Categorical(np.repeat(list("abcd")[:n_kinds], 1000))}).rename(index=str)
    adata = ad.AnnData(obs=obs, obsm={"spatial": places.reshape(-1, 2)})
    return adata[np.linalg.norm(adata.obsm["spatial"] - 300, axis=1) < 300].copy()


def run(adata, **options):
    return nsf.tl.colocalization(adata, "kind", **options)


@pytest.mark.parametrize("n_kinds", [2, 4])
def test_kinds_that_clump_on_their_own_do_not_lie_together(n_kinds):
    pvalues = pd.concat([run(clumps(seed, n_kinds)) for seed in range(6)])["pvalue"]
    assert (pvalues < 0.05).mean() <= 0.07 and (pvalues < 0.3).mean() > 0.05


@pytest.mark.parametrize("kinds", ["ab", "abcd"])
def test_a_crowded_region_is_no_attraction(kinds):
    adata = clumps(0)
    adata.obs["kind"] = np.random.default_rng(0).choice(list(kinds), adata.n_obs)
    assert not discoveries(run(adata), "group")


def test_kinds_that_fill_their_own_regions_do_not_avoid_each_other():
    fields = gaussian_filter(np.random.default_rng(0).normal(size=(80, 80, 5)), (2, 2, 0))
    adata = on_a_grid(np.ones((6400, 1)))
    adata.obs["kind"] = fields.argmax(2).ravel()
    assert not discoveries(run(adata), "group")


@pytest.mark.parametrize("gap", [25, 50])
def test_an_attraction_is_found_at_its_distance(gap):
    table = run(clumps(0, gap=gap))
    assert discoveries(table, "group", "near") <= {("a", "b"), ("b", "a")}
    best = table.loc[table["pvalue"].idxmin()]
    assert best["padj"] < 0.05 and best["log2_ratio"] > 0.3 and best["distance"] == pytest.approx(gap, abs=5)


def test_avoidance_is_found():
    adata = on_a_grid(np.ones((6400, 1)))
    kinds = np.random.default_rng(0).choice(list("abcc"), (80, 80))
    kinds[1:][(kinds[1:] == "b") & (kinds[:-1] == "a")] = "c"
    adata.obs["kind"] = kinds.ravel()
    first = run(adata).query("group == 'a' and near == 'b'").iloc[0]
    assert first["padj"] < 0.001 and -0.5 < first["log2_ratio"] < -0.1


def test_the_unit_only_scales_the_distances():
    expected = run(adata := clumps(0), max_distance=60, n_rings=6)
    np.testing.assert_allclose(expected["distance"].unique(), [5, 15, 25, 35, 45, 55])
    adata.obsm["spatial"] = adata.obsm["spatial"] / 1000
    pd.testing.assert_frame_equal(run(adata, max_distance=0.06, n_rings=6), expected.eval("distance = distance / 1000"))


def test_factors_that_share_regions_are_the_default_without_labels():
    rng = np.random.default_rng(0)
    fields = gaussian_filter(rng.normal(size=(50, 50, 6)), (1.5, 1.5, 0)).reshape(-1, 6)[:, [0, 0, 1, 2, 3, 4]]
    amounts = rng.gamma(np.exp(fields / fields.std()))
    adata = fit(on_a_grid(10 * np.repeat(amounts, 6, 1) + 0.05), 6, "pnmf")
    one, other = nsf.get.loadings(adata).iloc[[0, 6]].idxmax(axis=1)
    table = nsf.tl.colocalization(adata)
    assert discoveries(table.query("log2_ratio > 0"), "group", "near") == {(one, other), (other, one)}
    assert 0 in table.query("padj < 0.05 and log2_ratio > 0")["distance"].to_numpy()
    assert table.query("padj < 0.05")["distance"].max() < 5
    assert "pnmf_colocalization" not in fit(adata, 2, "pnmf").uns


def test_samples_are_the_unit_and_a_condition_compares_them():
    def study(gaps):
        adata = ad.concat([clumps(at, gap=gap) for at, gap in enumerate(gaps)], label="mouse", index_unique="-")
        adata.obs["treated"] = adata.obs["mouse"].astype(int) >= 4
        return adata

    options, pair = {"sample_key": "mouse", "max_distance": 50, "n_rings": 5}, {("a", "b"), ("b", "a")}
    assert discoveries(run(study([25] * 8), **options), "group", "near") == pair
    assert not discoveries(run(study([25] + [None] * 7), **options), "group")
    assert not discoveries(run(study([25] * 8), condition="treated", **options), "group")
    best = run(study([None] * 4 + [25] * 4), condition="treated", **options).nsmallest(1, "pvalue").iloc[0]
    assert (best["group"], best["near"]) in pair and best["distance"] == pytest.approx(25)
    assert best["log2_ratio"] > 0.5 and best["pvalue"] < 0.005


def test_groups_of_different_sections_never_meet():
    adata = clumps(0)
    adata.obs["slide"] = adata.obs["kind"].isin(["a", "b"])
    assert "are left out: ('a', 'c')" in said(run, adata, library_key="slide")
    assert set(adata.uns["nsfh_colocalization"]["table"].query("group == 'a'")["near"]) == {"b"}


@pytest.mark.parametrize("n_axes", [1, 3])
def test_a_line_and_a_volume(n_axes):
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 1, (4, 500, n_axes))
    places[1] = places[0] + rng.normal(0, 0.3 * 2000 ** (-1 / n_axes), places[0].shape)
    adata = ad.AnnData(obs={"kind": np.repeat(list("abcd"), 500)}, obsm={"spatial": places.reshape(-1, n_axes)})
    assert discoveries(run(adata).query("log2_ratio > 0"), "group", "near") == {("a", "b"), ("b", "a")}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_distance": 0.1}, "unit of the coordinates"),
        ({"max_distance": 20, "n_rings": 50}, "unit of the coordinates"),
        ({"n_rings": 0}, "whole number"),
        ({"of": "factors"}, "takes no `groupby`"),
        ({"of": "factors", "groupby": None}, "nonnegative fit"),
        ({"of": "genes"}, "Choose from"),
        ({"library_key": "kind"}, "No two groups occur together"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        nsf.tl.colocalization(adata := tumor(400), **{"groupby": "kind"} | options)
    assert not adata.uns


@pytest.mark.slow
def test_squidpy_draws_the_ratios_and_keeps_its_own():
    import matplotlib.pyplot as plt
    import squidpy as sq

    table = run(adata := clumps(0, gap=25))
    sq.pl.co_occurrence(adata, "kind", clusters="a")
    drawn = plt.gcf().axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, 2 ** table.query("group == 'a' and near == 'b'")["log2_ratio"])
    adata.uns["kind_co_occurrence"] = {"occ": 1}
    run(adata)
    assert adata.uns["kind_co_occurrence"] == {"occ": 1}


def test_kinds_that_share_their_clumps_with_no_other_lie_together():
    rng = np.random.default_rng(0)
    centers = rng.permutation(100 * np.indices((12, 12)).reshape(2, -1).T).reshape(3, 48, 2)[[0, 0, 1, 2]]
    places = np.repeat(centers, 20, axis=1).reshape(-1, 2) + rng.normal(0, 6, (3840, 2))
    table = run(ad.AnnData(obs={"kind": np.repeat(list("abcd"), 960)}, obsm={"spatial": places}))
    assert discoveries(table.query("distance < 10"), "group", "near") == {("a", "b"), ("b", "a")}


def test_a_cell_far_away_changes_little():
    expected = run(adata := clumps(0, gap=25))
    adata.obsm["spatial"][0] = 1e6
    np.testing.assert_allclose(run(adata)["log2_ratio"], expected["log2_ratio"], atol=0.15)
