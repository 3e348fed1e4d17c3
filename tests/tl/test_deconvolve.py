"""A deconvolution finds the true shares and what its reference lacks, and is then an ordinary fit."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_same_fit,
    deconvolved,
    error_of_shares,
    fail_in_third_round,
    fit,
    in_tiles,
    lazy,
    null_elements,
    on_a_grid,
    spy,
    with_reference,
)

import nsf
from nsf._core import fitting

KEY = "deconvolve"


@pytest.fixture(scope="module")
def _mixed():
    return deconvolved(*with_reference())


@pytest.fixture
def mixed(_mixed):
    return _mixed.copy()


def test_the_true_shares_come_back_across_platforms(mixed):
    shares = nsf.get.proportions(mixed)
    assert list(shares.columns) == list("ABCDE") and shares.index.equals(mixed.obs_names)
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    assert error_of_shares(mixed) < 0.05


def test_shares_of_cells_allow_for_large_cells(mixed):
    counts = nsf.get.proportions(mixed, of="counts")
    pd.testing.assert_frame_equal(counts, nsf.get.factors(mixed, style="lda")[counts.columns])
    assert error_of_shares(mixed) < 0.8 * error_of_shares(mixed, of="counts")


def test_each_type_has_its_name_its_genes_and_its_spatial_share(mixed):
    table = nsf.get.summary(mixed)
    assert set(table.index[:2]) == {"A", "B"} and (table["spatial_share"].iloc[:2] > 0.3).all()
    assert list(table["kind"].iloc[2:]) == ["nonspatial"] * 3
    top = nsf.get.top_genes(mixed, n_genes=5)
    assert [{int(gene[4:]) % 6 for gene in top[name]} for name in "ABCDE"] == [{0}, {1}, {2}, {3}, {4}]


def test_genes_that_disagree_do_not_mislead():
    adata, reference = with_reference()
    counts = adata.X.copy()
    counts[:, [0, 6, 12]] = np.random.default_rng(0).poisson(25, (adata.n_obs, 3))  # markers of "A", now everywhere
    adata.X = counts
    result = deconvolved(adata, reference)
    assert error_of_shares(result) < 0.05
    loadings = nsf.get.loadings(result)
    contrast = loadings["A"] / loadings["B"]
    assert contrast["Gene0"] < 0.3 * contrast["Gene18"]


def test_the_states_of_a_type_are_not_taken_for_other_types():
    rng = np.random.default_rng(0)
    profiles = 0.2 + 8.0 * np.repeat([[1, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0.3], [0, 0, 1, 0.3]], 10, axis=1)
    names, kinds, cells = np.array(list("AABC")), np.arange(400) % 4, rng.integers(4, size=400)
    adata = on_a_grid(profiles[cells])
    adata.obsm["truth"] = pd.get_dummies(pd.Series(names[cells], adata.obs_names)).astype(float)
    reference = ad.AnnData(rng.poisson(profiles[kinds]), {"cell_type": names[kinds]})
    means = reference.to_df().groupby(reference.obs["cell_type"]).mean()
    assert error_of_shares(deconvolved(adata, reference)) < 0.4 * error_of_shares(deconvolved(adata, means))


@pytest.mark.slow
def test_a_type_that_the_reference_lacks_gets_a_factor_and_its_cells_are_unknown():
    adata, reference = with_reference(n_cells=1, side=25)
    truth = adata.obsm["truth"]
    assert list(nsf.get.proportions(deconvolved(adata, reference, n_extra="auto")).columns) == list("ABCDE")
    result = deconvolved(adata, reference[reference.obs["cell_type"] != "D"], n_extra="auto")
    shares = nsf.get.proportions(result)
    assert list(shares.columns) == [*"ABCE", "extra_1"] and shares["extra_1"].corr(truth["D"]) > 0.95
    assert (result.obs[f"{KEY}_label"] == truth.idxmax(axis=1).replace("D", "unknown")).mean() > 0.98
    assert result.obs[f"{KEY}_label_confidence"].between(0.8, 1).mean() > 0.95


@pytest.mark.slow
def test_a_number_of_extra_factors_is_kept_to_even_beyond_what_the_search_finds():
    adata, reference = with_reference(side=12)
    reference = reference[reference.obs["cell_type"] != "D"].copy()
    reference.obs["cell_type"] = reference.obs["cell_type"].cat.rename_categories({"A": "extra_1"})
    one, many = (nsf.get.proportions(deconvolved(adata, reference, n_extra=n)) for n in (1, 9))
    assert one["extra_2"].corr(adata.obsm["truth"]["D"]) > 0.9
    assert list(many.columns[4:]) == [f"extra_{i}" for i in range(2, 11)]


def test_an_absent_type_an_empty_spot_and_an_empty_gene_do_no_harm():
    adata, reference = with_reference()
    adata = adata[adata.obsm["truth"]["E"] == 0].copy()
    adata.X[0], adata.X[:, 5] = 0, 0
    result = deconvolved(adata, reference)
    shares = nsf.get.proportions(result)
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    assert shares["E"].mean() < 0.03 and error_of_shares(result[1:]) < 0.06
    assert result.obs[f"{KEY}_label"].isna().tolist() == [True] + [False] * (adata.n_obs - 1)


def test_an_absent_type_gets_next_to_nothing_beside_its_close_relative():
    adata, reference = with_reference()
    relative = reference[reference.obs["cell_type"] == "A"].copy()
    relative.X = np.random.default_rng(1).poisson(relative.X.toarray() * np.where(np.arange(60) % 18, 1, 0.2))
    relative.obs["cell_type"] = "like A"
    shares = nsf.get.proportions(deconvolved(adata, ad.concat([reference, relative], index_unique="-")))
    assert shares["like A"].mean() < 0.1 * shares["A"].mean()


def test_a_nest_among_even_mixtures_is_not_drawn_toward_them():
    rng, profiles = np.random.default_rng(0), 0.3 + 6.0 * (np.arange(60) % 6 == np.arange(5)[:, None])
    shares = np.column_stack([rng.dirichlet([30] * 4, 900), np.zeros(900)])
    shares[:4] = np.eye(5)[4]
    adata, types = on_a_grid(30 * shares @ profiles), np.arange(300) % 5
    reference = ad.AnnData(rng.poisson(profiles[types]), {"cell_type": types.astype(str)})
    found = nsf.get.proportions(deconvolved(adata, reference)).to_numpy()
    assert found[:4, 4].min() > 0.9 and found[4:, 4].mean() < 0.005
    assert np.abs(found - shares)[4:].mean() < 0.015


@pytest.mark.slow
def test_the_negative_binomial_learns_shapes():
    result = deconvolved(*with_reference(), likelihood="nb")
    assert error_of_shares(result) < 0.06 and np.isfinite(result.uns[KEY]["model"]["fit"]["dispersion"]).all()


@pytest.mark.slow
def test_batches_get_effects_and_the_tools_take_names_with_a_slash(tmp_path):
    parts, reference = [with_reference(side=10, rng=0)[0] for _ in range(4)], with_reference(side=10)[1]
    effects, rng = np.random.default_rng(1).lognormal(0, 0.4, (4, 60)), np.random.default_rng(2)
    for part, own in zip(parts, effects, strict=True):
        part.X = rng.poisson(part.X * own).astype(np.float32)
    adata = ad.concat(parts, label="mouse", index_unique="-")
    adata.obs["treated"] = adata.obs["mouse"].isin(["0", "1"])
    names = {"A": "L2/3 $x^$", "B": "_B"}
    reference.obs["cell_type"] = reference.obs["cell_type"].cat.rename_categories(names)
    adata.obsm["truth"] = truth = adata.obsm["truth"].rename(columns=names)
    result = deconvolved(adata, reference, library_key="mouse", batch_key="mouse")
    assert error_of_shares(result) < 0.07
    found, true = np.log(nsf.get.batch_effects(result).to_numpy()), np.log(effects.T)
    assert np.corrcoef(found.ravel(), (true - true.mean(1, keepdims=True)).ravel())[0, 1] > 0.8

    del result.obsm["truth"]
    nsf.tl.domains(result, 2)
    assert set(nsf.tl.differential(result, "treated", sample_key="mouse")["factor"]) == set(truth.columns)
    nsf.tl.enrich(result, {"first": [f"Gene{j}" for j in range(0, 60, 6)]})
    nsf.tl.extend(result)
    for write, read, name in [("write_h5ad", ad.read_h5ad, "a.h5ad"), ("write_zarr", ad.read_zarr, "a.zarr")]:
        getattr(result, write)(tmp_path / name)
        again = read(tmp_path / name)
        pd.testing.assert_frame_equal(nsf.get.proportions(again[::-2]), nsf.get.proportions(result).iloc[::-2])
    assert null_elements(tmp_path / "a.h5ad") == []
    assert nsf.get.summary(again).loc[names["A"], "top_terms"] == "first"
    assert names["A"] in nsf.get.samples(again, "mouse").var_names
    for plot in ("proportions", "factors", "composite", "loadings", "differential", "enrichment"):
        figure = getattr(nsf.pl, plot)(again, return_fig=True)
        figure.canvas.draw()
        assert any(names["A"] in text.get_text() for text in figure.findobj(lambda each: hasattr(each, "get_text")))


def test_a_projection_keeps_the_types(mixed):
    new = with_reference()[0][::-1].copy()
    nsf.tl.project(mixed, new, progress=False)
    assert error_of_shares(new) < 0.05 and list(new.obs[f"{KEY}_label"].cat.categories) == list("ABCDE")
    with pytest.raises(ValueError, match="its reference's factors"):
        nsf.tl.stability(mixed)


def test_proportions_find_the_deconvolution_among_other_fits(mixed):
    both = fit(mixed, 5, "pnmf")
    pd.testing.assert_frame_equal(nsf.get.proportions(both), nsf.get.proportions(mixed))
    with pytest.raises(KeyError, match=r"no deconvolution 'pnmf'.*choose from 'deconvolve'"):
        nsf.get.proportions(both, key="pnmf")
    replaced = fit(mixed, 5, "pnmf", key_added=KEY)
    assert f"{KEY}_label" not in replaced.obs
    with pytest.raises(KeyError, match=r"Run nsf\.tl\.deconvolve first"):
        nsf.get.proportions(replaced)


def test_a_column_of_the_users_is_not_replaced(mixed):
    mixed.obs["my_label"] = "mine"
    with pytest.raises(ValueError, match=r"obs\['my_label'\] is not from nsf"):
        deconvolved(mixed, with_reference()[1], key_added="my")
    assert_same_fit(deconvolved(mixed, with_reference()[1]), mixed, KEY)


def test_the_markers_of_the_types_join_the_variable_genes_but_not_a_mask():
    adata, reference = with_reference(side=10)
    adata.var["highly_deviant"] = np.arange(60) % 6 != 4
    fitted = [
        nsf.get.loadings(deconvolved(adata, reference, mask_var=mask)).index for mask in ("auto", "highly_deviant")
    ]
    assert ["Gene4" in genes for genes in fitted] == [True, False]


@pytest.mark.parametrize("most_rows", [None, pytest.param(150, marks=pytest.mark.slow)])
def test_a_checkpoint_resumes_to_the_same_fit_and_only_with_its_reference(most_rows, tmp_path, monkeypatch):
    (adata, reference), path = with_reference(), tmp_path / "state"
    if most_rows:
        in_tiles(monkeypatch, most_rows)
    whole = deconvolved(adata, reference)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("nsf._core.methods.checkpoint._SECONDS_BETWEEN_SAVES", 0)
        patch.setattr("nsf._core.methods.checkpoint._WORK_PER_SAVE", 0)
        fail_in_third_round(patch, KeyboardInterrupt, in_shards=bool(most_rows))
        deconvolved(adata, reference, checkpoint=path)
    with pytest.warns(UserWarning, match="not converged"):
        assert error_of_shares(nsf.tl.keep_interrupted(adata)) < 0.06
    for other in ({"reference": reference[5:]}, {"reference": reference, "n_extra": 1}):
        with pytest.raises(ValueError, match="not a checkpoint of a fit with these data"):
            deconvolved(adata, checkpoint=path, **other)
    calls = spy(monkeypatch, fitting, "calibrate")
    assert_same_fit(deconvolved(adata, reference, checkpoint=path), whole, KEY)
    assert calls == []


@pytest.mark.slow
def test_shards_on_threads_and_on_a_cluster_give_the_same(mixed, client, tmp_path, monkeypatch):
    adata, reference = with_reference()
    in_tiles(monkeypatch, 150)
    shards = deconvolved(adata, reference, n_extra="auto")
    np.testing.assert_allclose(nsf.get.proportions(shards), nsf.get.proportions(mixed), atol=0.03)
    assert_same_fit(deconvolved(lazy(adata, tmp_path / "x.zarr"), reference, n_extra="auto"), shards, KEY, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_extra": -1}, "n_extra must be a whole number from 0 to 64 or 'auto'"),
        ({"method": "inducing"}, "Choose from 'auto', 'neighbors'"),
        ({"likelihood": "gaussian"}, "Choose from 'poisson', 'nb'"),
        ({"mask_var": np.arange(60) < 6}, "only 6 of the genes to be fitted.*mask_var=None"),
    ],
)
def test_bad_arguments_change_nothing(options, message):
    adata, reference = with_reference(side=6)
    with pytest.raises(ValueError, match=message):
        nsf.tl.deconvolve(adata, reference, **options)
    assert not adata.uns and adata.obs.empty


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rctd"), [("hypothalamus", 0.151), ("starmap", 0.099), ("heart", 0.146), ("ob", 0.130), ("pbmc", 0.184)]
)
def test_real_mixtures_come_out_better_than_by_rctd_and_need_no_extra_factor(real, name, rctd):
    adata = real(f"mixtures_{name}")
    sections = "section" if "section" in adata.obs else None
    result = deconvolved(adata, real(f"reference_{name}"), n_extra="auto", library_key=sections)
    assert error_of_shares(result) < rctd
    assert nsf.get.proportions(result)[adata.obsm["truth"].columns].sum(axis=1).mean() > 0.95
