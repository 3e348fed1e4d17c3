"""Names follow everywhere, equal ones merge, and the fit stays."""

from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import shapely
from cells import tumor
from helpers import deconvolved, fit, said, small, with_reference

import nsf

MERGE = {"nsfh_1": "L2/3", 3: "L2/3", "2": "$a_b$"}
NAMES = ["L2/3", "$a_b$", "nsfh_4", "nsfh_5", "nsfh_6", "nsfh_7"]
assert_frame_equal = partial(pd.testing.assert_frame_equal, check_column_type=False)  # pandas 3 has two for text


def summed(table):
    return table.T.groupby(["L2/3", "$a_b$", "L2/3", *NAMES[2:]], sort=False).sum().T


@pytest.fixture(scope="module")
def _tested():
    adata = fit(tumor(1600), 4, n_spatial="auto")
    nsf.tl.cell_types(adata, 4)
    nsf.tl.neighborhood_genes(adata)
    nsf.tl.colocalization(adata)
    nsf.tl.distance(adata, to=adata.obs["nsfh_label"][adata.obs["kind"] == "tumor"].mode()[0])
    return adata


@pytest.fixture
def tested(_tested):
    return _tested.copy()


def test_a_merged_factor_has_the_counts_of_its_parts(fitted):
    merged = nsf.tl.rename(fitted, MERGE, copy=True)
    shares, specificity = nsf.get.factors(fitted, style="lda"), nsf.get.loadings(fitted)
    assert_frame_equal(nsf.get.factors(merged, style="lda"), summed(shares))
    assert_frame_equal(nsf.get.loadings(merged), summed(specificity))
    np.testing.assert_allclose(nsf.get.factors(merged).sum(), 1)
    carried = specificity.mul(np.asarray(fitted.X.sum(0)).ravel(), axis=0)
    np.testing.assert_allclose(
        nsf.get.loadings(merged, style="lda"), summed(carried) / summed(carried).sum(), atol=2e-3
    )
    summary = nsf.get.summary(merged)
    assert summary["fitted_as"].iloc[:2].to_dict() == {"L2/3": "nsfh_1, nsfh_3", "$a_b$": "nsfh_2"}
    assert summary["share"].iloc[0] == pytest.approx(nsf.get.summary(fitted)["share"].iloc[[0, 2]].sum())
    assert_frame_equal(nsf.get.factors(merged, stat="sd")[NAMES[2:]], nsf.get.factors(fitted, stat="sd")[NAMES[2:]])


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_names_are_saved_and_can_be_undone(fitted, tmp_path, suffix):
    getattr(nsf.tl.rename(fitted, MERGE, copy=True), f"write_{suffix}")(path := tmp_path / f"a.{suffix}")
    again = getattr(ad, f"read_{suffix}")(path)[::2, 3:].copy()
    assert list(nsf.get.top_genes(again)) == list(nsf.get.factors_adata(again).var_names) == NAMES
    nsf.tl.rename(again, {"nsfh_3": "apart", "$a_b$": "b"})
    assert list(nsf.get.factors(again))[:3] == ["L2/3", "b", "apart"]
    nsf.tl.rename(again, None)
    assert_frame_equal(nsf.get.summary(again), nsf.get.summary(fitted[::2, 3:]))


def test_plots_take_new_and_old_names(fitted):
    nsf.tl.rename(fitted, MERGE)
    axes = nsf.pl.factors(fitted, ["L2/3", 2, "nsfh_3", 4], show=False)
    assert [ax.get_title().split(",")[0] for ax in axes] == ["L2/3", "$a_b$", "L2/3", "nsfh_4"]
    for plot in (nsf.pl.loadings, nsf.pl.composite, nsf.pl.top_genes):
        texts = plot(fitted, ["L2/3"], return_fig=True).findobj(lambda each: hasattr(each, "get_text"))
        assert plot is nsf.pl.top_genes or any("L2/3" in each.get_text() for each in texts)


def test_what_computes_with_the_model_is_unchanged(spilled):
    spilled.obs["half"] = np.arange(spilled.n_obs) % 2
    merged = nsf.tl.rename(spilled, {1: "a", 2: "a"}, copy=True)
    for adata in (spilled, merged):
        nsf.tl.extend(adata)
        nsf.tl.purify(adata)
    assert (spilled.layers["nsfh_purified"] != merged.layers["nsfh_purified"]).nnz == 0
    np.testing.assert_array_equal(nsf.tl.predict(merged).X, nsf.tl.predict(spilled).X)
    assert_frame_equal(nsf.get.loadings(merged, all_genes=True), nsf.get.loadings(merged))
    own, parts = (nsf.get.pseudobulk(adata, "half", factor=f) for adata, f in [(merged, "a"), (spilled, [1, 2])])
    np.testing.assert_array_equal(own.X, parts.X)


def test_a_projection_has_the_names(fitted):
    nsf.tl.set_aside(named := nsf.tl.rename(fitted, MERGE, copy=True), "L2/3")
    summary = nsf.get.summary(nsf.tl.project(named, small(1), progress=False, copy=True))
    assert summary["set_aside"].to_dict() == {name: name == "L2/3" for name in NAMES}


def test_a_comparison_is_relabelled_and_after_a_merge_run_again(mice):
    before = nsf.tl.differential(mice, "treated", sample_key="mouse")
    assert said(nsf.tl.rename, mice, {1: "b", 2: "a"}) == ""
    stored = mice.uns["pnmf"]["differential"]["table"].reset_index(drop=True)
    assert_frame_equal(stored, before.assign(factor=["b", "a", "pnmf_3", "pnmf_4"]), check_dtype=False)
    assert "Ran tl.differential again" in said(nsf.tl.rename, mice, {3: "a"})
    stored = mice.uns["pnmf"]["differential"]["table"].reset_index(drop=True)
    assert_frame_equal(stored, nsf.tl.differential(mice, "treated", sample_key="mouse"))
    assert list(stored["factor"]) == ["b", "a", "pnmf_4"]
    assert "is removed. There is only one factor" in said(nsf.tl.rename, mice, {"b": "a", 4: "a"})
    assert "differential" not in mice.uns["pnmf"]


def test_a_comparison_between_domains_follows_their_names(mice):
    mice.obs["pnmf_domain"] = pd.Categorical(["1", "2"] * (mice.n_obs // 2))
    before = nsf.tl.differential(mice, "pnmf_domain", sample_key="mouse", paired=True, reference="2")
    nsf.tl.rename(mice, {1: "in", 2: "out"}, of="domains")
    stored = mice.uns["pnmf"]["differential"]["table"].reset_index(drop=True)
    assert_frame_equal(stored, before.assign(group="in", reference="out"))


def test_terms_follow_but_not_into_a_merged_factor(fitted):
    nsf.tl.enrich(fitted, {f"of {name}": genes for name, genes in nsf.get.top_genes(fitted, 10).items()})
    assert "run nsf.tl.enrich" in said(nsf.tl.rename, fitted, MERGE)
    assert list(nsf.get.summary(fitted)["top_terms"].iloc[:2]) == ["", "of nsfh_2"]


@pytest.mark.parametrize(
    "names", [{1: "a", 2: "b", 3: "c", 4: "d"}, {1: "2", 2: "1"}, {1: "a", 2: "b", 3: "b", 4: "c"}]
)
def test_stored_neighborhoods_are_those_of_the_new_labels(tested, tmp_path, names):
    tested.write_h5ad(tmp_path / "a.h5ad")
    renamed = nsf.tl.rename(ad.read_h5ad(tmp_path / "a.h5ad"), names, of="labels", copy=True)
    stored, target = dict(renamed.uns), tested.uns["nsfh_distance"]["to"]
    target = names.get(int(target), target)
    assert stored["nsfh_distance"]["to"] == target
    for tool, arguments in {"neighborhood_genes": {}, "colocalization": {}, "distance": {"to": target}}.items():
        fresh = getattr(nsf.tl, tool)(renamed, **arguments)
        assert_frame_equal(stored[f"nsfh_{tool}"]["table"].reset_index(drop=True), fresh, check_dtype=False, rtol=1e-3)
    assert_frame_equal(
        *(uns["nsfh_distance"]["curves"]["features"] for uns in (stored, renamed.uns)), check_dtype=False
    )


@pytest.mark.parametrize("is_mask", [True, False])
def test_a_test_that_cannot_be_repeated_is_removed(tested, is_mask):
    mask, shapes = (tested.obs["kind"] == "tumor").to_numpy(), {"": shapely.Point(200, 200).buffer(100)}
    nsf.tl.distance(tested, to=mask if is_mask else shapes)
    nsf.tl.rename(tested, {1: "first"})
    assert "first" in set(tested.uns["nsfh_distance"]["table"]["name"])
    assert "run it yourself" in said(nsf.tl.rename, tested, {2: "first"})
    assert "nsfh_distance" not in [*tested.uns, *tested.obs] and "nsfh_colocalization" in tested.uns


def test_a_target_that_is_parted_stays_the_same_place(tested):
    nsf.tl.rename(tested, {tested.uns["nsfh_distance"]["to"]: "x", 1: "x", 2: "x"}, of="labels")
    distances = tested.obs["nsfh_distance"].copy()
    nsf.tl.rename(tested, None, of="labels")
    assert ", " in tested.uns["nsfh_distance"]["to"] and tested.obs["nsfh_distance"].equals(distances)


def test_domains_keep_their_colors_and_can_be_parted_again(fitted):
    nsf.tl.domains(fitted, 4)
    before, fitted.uns["nsfh_domain_colors"] = fitted.obs["nsfh_domain"].copy(), ["red", "green", "blue", "black"]
    nsf.tl.rename(fitted, {2: "b", "3": "b", 4.0: "a"}, of="domains")
    assert list(fitted.obs["nsfh_domain"]) == list(before.astype(str).replace({"2": "b", "3": "b", "4": "a"}))
    assert list(nsf.get.domains(fitted).index) == ["1", "b", "a"]
    assert list(fitted.uns["nsfh_domain_colors"]) == ["red", "green", "black"]
    nsf.tl.rename(fitted, {3: "c"}, of="domains")
    assert (fitted.obs["nsfh_domain"] == "c").equals(before == "3") and "nsfh_domain_colors" not in fitted.uns
    nsf.tl.rename(fitted, None, of="domains")
    assert fitted.obs["nsfh_domain"].equals(before)


def test_types_of_a_deconvolution_take_their_labels_along():
    adata = deconvolved(*with_reference(1))
    merged = nsf.tl.rename(adata, {"A": "AB", "B": "AB"}, copy=True)
    expected = nsf.get.proportions(adata).T.groupby(["AB", "AB", *"CDE"]).sum().T
    assert_frame_equal(nsf.get.proportions(merged), expected)
    assert list(merged.obs["deconvolve_label"]) == ["AB" if x in "AB" else x for x in adata.obs["deconvolve_label"]]
    nsf.tl.rename(merged, None)
    assert list(merged.obs["deconvolve_label"]) == list(adata.obs["deconvolve_label"])


TABLE = pd.DataFrame(
    {"factor": ["nsfh_1", "nsfh_2", "nsfh_3", "nsfh_4"], "name": ["é, b", " é,  b ", None, "no match"]}
)
SAVED = {
    "columns": lambda path: TABLE,
    "any two columns": lambda path: TABLE.set_axis(["old", "new"], axis=1),
    "annotated": lambda path: pd.DataFrame({"cell_type": list(TABLE["name"]), "score": 1.0}, list(TABLE["factor"])),
    "series": lambda path: TABLE.set_index("factor")["name"],
    "csv": lambda path: TABLE.to_csv(path) or path,
    "R": lambda path: TABLE.assign(x=1).to_csv(path, na_rep="NA") or path,
    "saved index": lambda path: TABLE.set_index("factor").rename_axis(None).to_csv(path) or path,
    "excel": lambda path: TABLE.assign(factor=[1, 2, 3, 4]).to_csv(path, sep=";", encoding="utf-16") or str(path),
}


@pytest.mark.parametrize("form", SAVED)
def test_tables_as_people_have_them(fitted, tmp_path, form):
    nsf.tl.rename(fitted, SAVED[form](tmp_path / "names.csv"))
    assert list(nsf.get.factors(fitted))[:3] == ["é, b", "nsfh_3", "nsfh_4"]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({1: "a", "nsfh_9": "b"}, "no 'nsfh_9' to rename"),
        ({"a": ["nsfh_1", "nsfh_2"]}, "to its one new name"),
        (pd.DataFrame({"factor": [1, 1], "name": ["a", "b"]}), "both 'a' and 'b'"),
        (pd.DataFrame({"a": [1], "b": [1], "c": [1]}), "needs the columns 'factor' and 'name'"),
        ({1: "a", "nsfh_1": "b"}, "both 'a' and 'b'"),
        (pd.Series({"1": "a"}).rename_axis("domain"), "of='domains'"),
        (pd.DataFrame({"Label": [1], "name": ["a"]}), "of='labels'"),
        (["a", "b"], "must be a dict"),
        ("nowhere.csv", "no file"),
    ],
)
def test_bad_names_change_nothing(fitted, names, message):
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        nsf.tl.rename(fitted, names)
    assert "name" not in fitted.uns["nsfh"]["factors"]


def test_real_valued_factors_take_names_but_do_not_merge(adata):
    adata = nsf.tl.rename(fit(adata, 3, "fa"), {1: "a"}, copy=True)
    assert list(nsf.get.factors(adata)) == ["a", "fa_2", "fa_3"]
    with pytest.raises(ValueError, match="two ends"):
        nsf.tl.rename(adata, {2: "a"})


def test_a_labels_name_renames_no_factor(tested):
    with pytest.raises(ValueError, match=r"'3' is one of the labels.*of='labels'.*'nsfh_3'"):
        nsf.tl.rename(tested, {"3": "astrocyte"})
    assert "name" not in tested.uns["nsfh"]["factors"]
    nsf.tl.rename(tested, pd.DataFrame({"factor": ["3"], "name": "astrocyte"}))
    assert nsf.get.summary(tested).index[2] == "astrocyte"
