from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import cohort, fit
from scipy.stats import false_discovery_control

import nsf


def run(adata, condition="treated", **options):
    return nsf.tl.differential(adata, condition, **{"sample_key": "mouse"} | options)


def truth(adata):
    """Which factor is doubled."""
    loadings = nsf.get.loadings(adata)
    return loadings.columns == loadings.iloc[0].idxmax()


def by_mouse(adata, values):
    return np.asarray(values)[adata.obs["mouse"]]


def test_the_doubled_factor_is_found(mice):
    table, doubled = run(mice), truth(mice)
    assert list(table["factor"]) == [f"pnmf_{i}" for i in (1, 2, 3, 4)]
    assert set(zip(table["group"], table["reference"], strict=True)) == {("True", "False")}
    np.testing.assert_array_equal(table["padj"] < 0.05, doubled)
    np.testing.assert_allclose(table["log2_fold_change"], doubled, atol=0.15)
    assert (table["ci_low"] < doubled).all() and (doubled < table["ci_high"]).all()


def test_a_batch_key_does_not_absorb_it():
    adata = fit(cohort(), 4, "pnmf", batch_key="treated")
    np.testing.assert_allclose(run(adata)["log2_fold_change"], truth(adata), atol=0.15)


def test_the_reference_is_the_first_category_unless_it_is_named(mice):
    mice.obs["arm"] = pd.Categorical(np.where(mice.obs["treated"], "b", "a"), ["unused", "b", "a"])
    mice.obs["dose"] = 10.0 * mice.obs["treated"]
    change = run(mice)["log2_fold_change"]
    for table in run(mice, "arm"), run(mice, reference=True), run(mice, "dose", reference=10):
        np.testing.assert_allclose(table["log2_fold_change"], -change, atol=1e-6)


def test_several_groups_are_each_compared_with_the_reference(mice):
    mice.obs["arm"] = by_mouse(mice, ["sham"] * 2 + ["none"] * 2 + ["drug"] * 4)
    table = run(mice, "arm", reference="none")
    assert list(table["group"]) == ["drug"] * 4 + ["sham"] * 4 and set(table["reference"]) == {"none"}
    np.testing.assert_allclose(table["log2_fold_change"], [*truth(mice), 0, 0, 0, 0], atol=0.25)
    np.testing.assert_allclose(table["padj"], false_discovery_control(table["pvalue"]))


def test_a_continuous_change_is_per_unit(mice):
    mice.obs["age"] = by_mouse(mice, [30, 31, 30, 29, 80, 81, 79, 80])
    table = run(mice, "age")
    np.testing.assert_allclose(50 * table["log2_fold_change"], truth(mice), atol=0.15)
    assert set(zip(table["group"], table["reference"], strict=True)) == {("age", "")}


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("litter", [0, 1, 2, 3] * 2),
        ("diet", [1.0, 2.0, 3.0, 4.0] * 2),
        ("dose_group", [1, 2, 3, 4] * 2),
        ("x", [1, 1, 2, 2, 3, 3, 4, 5]),
        ("treatment_group", [1.0, 2.0, 3.0, 1.0] * 2),
        ("arm", pd.array([10, 20, 30, 10] * 2, "Int64")),
    ],
)
def test_numbers_that_may_be_groups_are_refused(mice, name, values):
    mice.obs[name] = pd.Series(values).to_numpy()[mice.obs["mouse"]]
    for arguments in ({"condition": name}, {"covariates": name}):
        with pytest.raises(ValueError, match=r"may name groups.*astype\('category'\)"):
            run(mice, **arguments)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("age", [1, 2, 3, 4] * 2),
        ("PatientAge", [50, 60, 70, 80] * 2),
        ("x", [0.0, 10.0, 20.0, 50.0] * 2),
        ("x", [3, 5, 8, 9, 14, 15, 20, 22]),
    ],
)
def test_amounts_are_a_line(mice, name, values):
    mice.obs[name] = by_mouse(mice, values)
    assert list(run(mice, name)["group"]) == [name] * 4


@pytest.mark.parametrize("gap", ["", " ", "nan", "None", "NA", "<NA>", "N/A"])
def test_a_gap_in_text_is_no_group(mice, gap):
    mice.obs["arm"] = by_mouse(mice, ["none", "none", "none", "drug", "drug", "drug", gap, gap])
    for arguments in ({"condition": "arm"}, {"covariates": "arm"}, {"sample_key": "arm"}):
        with pytest.raises(ValueError, match=r"obs\['arm'\] is missing"):
            run(mice, **arguments)
    assert set(run(mice[mice.obs["mouse"] < 6], "arm")["group"]) == {"none"}


def test_a_covariate_explains_away_what_it_causes(mice):
    mice.obs["cage"] = by_mouse(mice, list("aaabbbba"))
    plain, adjusted = (run(mice, "cage", covariates=names)["log2_fold_change"] for names in (None, ["treated"]))
    assert plain[truth(mice)].item() > 0.3 > 0.15 > adjusted.abs().max()


def test_pairs_are_samples_with_a_term_of_their_own(mice):
    mice.obs["litter"] = mice.obs["litter"].astype("category")
    pd.testing.assert_frame_equal(run(mice, sample_key="litter", paired=True), run(mice, covariates="litter"))


def test_a_sample_without_a_pair_is_named(mice, caplog):
    table = run(mice[mice.obs["mouse"] > 0].copy(), sample_key="litter", paired=True)
    assert "'0' have no pair" in caplog.text
    np.testing.assert_allclose(table["log2_fold_change"], truth(mice), atol=0.2)


def test_names_and_labels_are_never_a_formula(mice):
    mice.obs["1 / 0"] = np.where(mice.obs["treated"], "x0]", "C(`")
    mice.obs["~ x0"] = mice.obs["sex"] = mice.obs["mouse"] % 2
    found, expected = run(mice, "1 / 0", covariates="~ x0"), run(mice, covariates="sex")
    np.testing.assert_allclose(found["pvalue"], expected["pvalue"])


def test_domains_are_tested_by_their_observations(mice):
    labels = np.resize(list("abcd"), mice.n_obs)
    labels[(labels == "d") & mice.obs["treated"]] = "e"
    labels[::60] = np.resize(list("abc"), 8)
    mice.obs["pnmf_domain"] = pd.Categorical(labels)
    table = run(mice, of="domains").set_index("factor")
    assert list(table.index[table["padj"] < 0.05]) == ["d", "e"]
    assert table.loc["d", "ci_high"] < -3 and table.loc["e", "ci_low"] > 3


def test_new_domains_remove_only_a_test_of_domains(fitted):
    fitted.obs = fitted.obs.assign(mouse=list("abcd") * 81, treated=[True, False] * 162)
    nsf.tl.domains(fitted, 2)
    for of, stays in ("factors", True), ("domains", False):
        run(fitted, of=of)
        nsf.tl.domains(fitted, 3)
        assert ("differential" in fitted.uns["nsfh"]) == stays


PAIRS = {"sample_key": "litter", "paired": True}


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, 1, 1, np.nan, 2, 2, 2, 2], {"condition": "x"}, "is missing"),
        ([1, 2, 3, np.nan, 5, 6, 7, 8], {"covariates": "x"}, "is missing"),
        ([1, 2, 3, np.inf, 5, 6, 7, 8], {"condition": "x"}, "is infinite"),
        (list("aaaaaaaa"), {"condition": "x"}, "'a' in every sample"),
        (list("aaaabbbc"), {"condition": "x"}, "no replicates of 'c'"),
        (list("aaaabbbb"), {"sample_key": "x"}, "no replicates of 'False', 'True'"),
        (list("aaaabbcc"), {"covariates": "x"}, "'x' is confounded"),
        (list("aabbaabb"), {"covariates": "x"} | PAIRS, "'x' is confounded.*the pairs"),
        (list("abcdefga"), {"covariates": "x"}, "no degrees of freedom"),
        (list("aaccbbdd"), {"condition": "x"} | PAIRS, "do not link all groups"),
        (list("abcdaefg"), {"sample_key": "x", "paired": True}, "two paired samples"),
        (range(8), {"condition": "x", "reference": 0}, r"astype\('category'\)"),
        (range(8), {"reference": "control"}, "Set `reference`.*'False', 'True'"),
        (range(8), {"sample_key": "litter"}, "varies inside.*paired=True"),
        (range(8), {"paired": True}, "there are no pairs"),
        (range(8), {"covariates": "pnmf_noise"}, "one value for each sample"),
        (range(8), {"condition": None}, "Set `condition`"),
        (range(8), {"of": "genes"}, "Choose from"),
        (range(8), {"of": "domains"}, "Run nsf.tl.domains"),
    ],
)
def test_refusals(mice, values, options, message):
    mice.obs = mice.obs.assign(x=by_mouse(mice, values), pnmf_noise=np.arange(mice.n_obs))
    with pytest.raises(ValueError, match=message):
        run(mice, **options)
    assert "differential" not in mice.uns["pnmf"]


@pytest.mark.parametrize(("model", "n_factors", "message"), [("fa", 3, "real-valued"), ("pnmf", 1, "only one factor")])
def test_a_fit_without_shares_is_refused(model, n_factors, message):
    with pytest.raises(ValueError, match=message):
        run(fit(cohort(), n_factors, model))


@pytest.mark.warns("no counts", sometimes=True)
def test_a_sample_without_counts_is_refused():
    adata = cohort()
    adata.X[adata.obs["mouse"] == 2] = 0
    with pytest.raises(ValueError, match="'2' have no counts"):
        run(fit(adata, 4, "pnmf"))


@pytest.mark.slow
def test_halves_of_real_patients_do_not_differ(real):
    adata = real("st_breast_8patients")
    adata = adata[::4].copy()
    nsf.pp.filter_spots(adata)
    adata, pvalues = fit(adata, 12, "pnmf"), []
    for half in combinations("BCDEFGH", 4):
        adata.obs["half"] = adata.obs["patient"].isin(half)
        pvalues.append(run(adata, "half", sample_key="patient")["pvalue"])
    assert 0 < np.mean(np.array(pvalues) < 0.05) <= 0.07


def test_an_unknown_condition_is_no_reference(mice):
    mice.obs["arm"] = by_mouse(mice, ["ctl"] * 3 + ["drug"] * 3 + ["Unknown"] * 2)
    with pytest.raises(ValueError, match=r"missing \('Unknown'\)"):
        run(mice, "arm")
