import anndata as ad
import numpy as np
import pandas as pd
import pytest

import nsf


def points(ax):
    return np.asarray(ax.collections[0].get_offsets()).T


def test_every_sample_is_a_point_also_after_saving(mice, tmp_path):
    mice.obs["arm/$_$"] = np.where(mice.obs["treated"], "$b_$", "$a_$")
    table = nsf.tl.differential(mice, "arm/$_$", sample_key="mouse")
    del mice.obs["arm/$_$"]
    mice.write_h5ad(tmp_path / "mice.h5ad")
    axes = nsf.pl.differential(ad.read_h5ad(tmp_path / "mice.h5ad"), show=False)
    axes[0].figure.canvas.draw()
    shares = nsf.get.samples(mice, "mouse").to_df()
    for ax, row in zip(axes, table.sort_values("pvalue").itertuples(), strict=True):
        x, y = points(ax)
        np.testing.assert_allclose(y, 100 * shares[row.factor])
        assert list(x.round()) == [0] * 4 + [1] * 4 and len(set(x)) == 8 and not ax.lines
        assert ax.get_title().startswith(row.factor) and f"padj {row.padj:.2g}" in ax.get_title()
    assert [ax.title.get_fontweight() for ax in axes] == ["bold", "normal", "normal", "normal"]


def test_lines_join_pairs(mice):
    nsf.tl.differential(mice, "treated", sample_key="litter", paired=True)
    (ax,) = nsf.pl.differential(mice, 2, show=False)
    shares = 100 * nsf.get.samples(mice, "mouse").X[:, 1]
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], shares.reshape(2, 4).T)


def test_a_continuous_variable_is_the_axis(mice):
    mice.obs["age"] = 1.5 * mice.obs["mouse"]
    nsf.tl.differential(mice, "age", sample_key="mouse")
    np.testing.assert_allclose(points(nsf.pl.differential(mice, "pnmf_1", show=False)[0])[0], 1.5 * np.arange(8))


def test_domains_are_chosen_by_name(mice):
    mice.obs["pnmf_domain"] = pd.Categorical(np.resize(list("1223"), mice.n_obs))
    nsf.tl.differential(mice, "treated", sample_key="mouse", of="domains")
    (ax,) = nsf.pl.differential(mice, 2, show=False)
    assert ax.get_title().startswith("Domain 2") and set(points(ax)[1]) == {50}
    with pytest.raises(KeyError, match="'1', '2', '3'"):
        nsf.pl.differential(mice, "cortex")


def test_the_test_comes_first(mice):
    with pytest.raises(KeyError, match=r"Run nsf\.tl\.differential"):
        nsf.pl.differential(mice)
