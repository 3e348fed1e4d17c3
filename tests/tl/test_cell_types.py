import anndata as ad
import numpy as np
import pandas as pd
import pytest
from cells import cells
from helpers import fit, on_a_grid, said, with_rare_cells
from sklearn.metrics import adjusted_rand_score

import nsf

LABEL, CONFIDENCE = "nsfh_label", "nsfh_label_confidence"


def agreement(adata, truth="type"):
    return adjusted_rand_score(adata.obs[truth], adata.obs[LABEL])


def test_the_data_choose_the_true_types_and_number_them_by_size(spilled):
    assert "Chose 5 cell types" in said(nsf.tl.cell_types, spilled)
    assert agreement(spilled) > 0.99
    assert spilled.obs[LABEL].value_counts().index.tolist() == list(spilled.obs[LABEL].cat.categories) == list("12345")


@pytest.mark.parametrize("n_types", [1, 3, 5, 9])
def test_the_user_chooses_the_number_and_true_types_are_joined_or_cut(spilled, n_types):
    nsf.tl.cell_types(spilled, n_types)
    shared = pd.crosstab(spilled.obs[LABEL], spilled.obs["type"]).to_numpy()
    assert len(shared) == n_types
    assert shared.max(int(n_types > 5)).sum() > 0.99 * spilled.n_obs


def test_the_confidence_is_lower_where_labels_are_wrong():
    adata = fit(cells(spill=0.3, depth=10), 5, n_spatial="auto")
    nsf.tl.cell_types(adata)
    obs = adata.obs.dropna()
    is_right = obs["type"] == obs.groupby(LABEL, observed=True)["type"].transform(lambda types: types.mode()[0])
    assert obs[CONFIDENCE][~is_right].mean() < obs[CONFIDENCE][is_right].mean() - 0.1
    assert obs[CONFIDENCE].between(0.2, 1).all()


def test_more_types_than_factors_are_told_apart():
    mixtures = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0.5, 0.5, 0], [0, 0.5, 0.5]])
    types = np.random.default_rng(0).choice(5, 900)
    adata = fit(on_a_grid(0.05 + 10 * mixtures[types].repeat(15, 1)), 3, "pnmf", key_added="nsfh")
    nsf.tl.cell_types(adata)
    assert adjusted_rand_score(types, adata.obs[LABEL]) > 0.98


def test_a_graded_program_is_no_type():
    rng = np.random.default_rng(0)
    types, levels = rng.choice(3, 1600), rng.lognormal(-1.5, 0.5, (1600, 1))
    shares = np.hstack([np.eye(3)[types], levels * (types == 0)[:, None]])
    adata = fit(on_a_grid(0.02 + 8 * shares.repeat(15, 1)), 4, "pnmf", key_added="nsfh")
    nsf.tl.cell_types(adata)
    assert adjusted_rand_score(types, adata.obs[LABEL]) > 0.99


@pytest.mark.slow
def test_rare_cells_with_a_grown_factor_get_a_label(monkeypatch):
    adata = fit(with_rare_cells(), "auto")
    monkeypatch.setattr("nsf.tl._cell_types.SMALL", nsf.tl._cell_types.SMALL._replace(rows=300))
    nsf.tl.cell_types(adata)
    members = pd.get_dummies(adata.obs[LABEL]).to_numpy(float)
    assert np.corrcoef(adata.obsm["rare"].T, members.T)[:2, 2:].max(1).min() > 0.9


def test_cells_with_no_counts_have_no_label_and_none_are_needed_in_space():
    adata = cells(600, 0)
    adata.X = adata.X.multiply((np.arange(600) > 1)[:, None]).tocsr()
    del adata.obsm["spatial"]
    nsf.tl.cell_types(adata := fit(adata, 5, "pnmf", key_added="nsfh"))
    assert adata.obs[[LABEL, CONFIDENCE]].isna().sum().tolist() == [2, 2]
    assert agreement(adata[2:]) > 0.99


def test_the_table_has_sizes_and_markers_and_follows_new_names(spilled, tmp_path):
    nsf.tl.cell_types(spilled)
    spilled.obs[LABEL] = spilled.obs[LABEL].cat.rename_categories(lambda name: f"$type {name}$")
    spilled.write_h5ad(tmp_path / "labelled.h5ad")
    table = nsf.get.cell_types(ad.read_h5ad(tmp_path / "labelled.h5ad"))
    assert table["n_obs"].to_dict() == spilled.obs[LABEL].value_counts().to_dict()
    for label, genes in table["top_genes"].items():
        true_type = spilled.obs["type"][spilled.obs[LABEL] == label].mode()[0]
        assert [int(gene[1:]) // 10 for gene in genes.split(", ")] == [true_type] * 5


def test_samples_are_compared_by_their_labels(spilled):
    rng = np.random.default_rng(0)
    spilled.obs["mouse"] = rng.choice(8, spilled.n_obs)
    spilled.obs["treated"] = spilled.obs["mouse"] >= 4
    nsf.tl.cell_types(spilled)
    study = spilled[spilled.obs["treated"] | (spilled.obs[LABEL] != "2") | (rng.random(spilled.n_obs) < 0.25)].copy()
    counts = nsf.get.samples(study, "mouse", of="labels").layers["counts"]
    np.testing.assert_array_equal(counts, pd.crosstab(study.obs["mouse"], study.obs[LABEL]))
    table = nsf.tl.differential(study, "treated", sample_key="mouse", of="labels").set_index("factor")
    assert table.index[table["padj"] < 0.05].tolist() == ["2"]
    assert table.loc["2", "log2_fold_change"] > 1
    assert nsf.pl.differential(study, "2", show=False)[0].get_title().startswith("Label 2")
    nsf.tl.cell_types(study, 3)
    assert "differential" not in study.uns["nsfh"]


def test_the_map_has_each_label_and_the_picture_who_spills_into_whom(spilled):
    nsf.tl.cell_types(spilled)
    figure = nsf.pl.cell_types(spilled, return_fig=True)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == list("12345")
    percents = nsf.pl.spill(spilled, show=False)[0].images[0].get_array()
    nsf.tl.purify(spilled)
    sums = spilled.obs.assign(raw=spilled.X.sum(1).A1, own=spilled.layers["nsfh_purified"].sum(1).A1)
    sums = sums.groupby(LABEL, observed=True)[["raw", "own"]].sum()
    np.testing.assert_allclose(percents.sum(1), 100 * (1 - sums["own"] / sums["raw"]), atol=3)
    assert not percents.diagonal().any()
    assert percents[:4, 4].max() < percents[:4, :4][~np.eye(4, dtype=bool)].min() / 2  # the islet has few neighbors


def test_edited_labels_are_kept_and_unedited_ones_go_with_their_fit(spilled):
    nsf.tl.cell_types(spilled)
    assert not {LABEL, f"{LABEL}_old"} & set(fit(spilled, 5, n_spatial="auto").obs)
    spilled.obs[LABEL] = edited = spilled.obs[LABEL].cat.rename_categories({"1": "T cell"})
    nsf.tl.cell_types(spilled)
    assert spilled.obs[f"{LABEL}_old"].tolist() == edited.tolist()


def test_a_fit_with_labels_is_no_deconvolution(spilled):
    nsf.tl.cell_types(spilled)
    with pytest.raises(KeyError, match="There is no deconvolution"):
        nsf.get.proportions(spilled)
    nsf.tl.project(spilled, new := cells(500, rng=1), progress=False)
    assert LABEL not in new.obs


@pytest.mark.parametrize("n_types", [0, 2.5, "many", 201])
def test_a_wrong_number_is_refused(spilled, n_types):
    with pytest.raises((ValueError, TypeError), match="n_types"):
        nsf.tl.cell_types(spilled, n_types)
    assert LABEL not in spilled.obs


def test_a_real_valued_fit_a_deconvolution_and_a_users_column_are_refused(adata, spilled):
    with pytest.raises(ValueError, match="real-valued"):
        nsf.tl.cell_types(fit(adata, 4, "fa"))
    profiles = pd.DataFrame(adata.varm["true_loadings"], adata.var_names, list("ABCDEFG"))
    nsf.tl.deconvolve(adata, profiles, n_extra=0, progress=False)
    with pytest.raises(ValueError, match="has its reference's labels"):
        nsf.tl.cell_types(adata)
    assert set(nsf.get.cell_types(adata).index) == set(adata.obs["deconvolve_label"])
    spilled.obs[LABEL] = "mine"
    with pytest.raises(ValueError, match="is not from nsf"):
        nsf.tl.cell_types(spilled)
