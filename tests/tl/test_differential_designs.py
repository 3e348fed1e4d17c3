import numpy as np
import pandas as pd
import pytest
from helpers import cohort, fit

import nsf

SUBJECTS = {"subject_key": "animal"}


@pytest.fixture(scope="module")
def _study():
    return fit(cohort(24, 200), 4, "pnmf")


@pytest.fixture
def study(_study):
    """Six animals in two arms, each sampled on four days. Two domains have the log ratio in `uns["samples"]`."""
    adata, rng = _study.copy(), np.random.default_rng(0)
    samples = pd.DataFrame({"animal": np.repeat(list("abcdef"), 4), "arm": np.repeat(["sham", "drug"], 12)})
    samples = samples.assign(day=[0.0, 1, 2, 4] * 6, late=[False, False, True, True] * 6)
    shares = 0.3 + 0.06 * samples["day"] * (samples["arm"] == "drug") + np.repeat(rng.normal(0, 0.06, 6), 4)
    n_first = np.rint(200 * (shares + rng.normal(0, 0.04, 24))).to_numpy()
    adata.obs[list(samples)] = samples.iloc[adata.obs["mouse"]].set_axis(adata.obs_names)
    adata.obs = adata.obs.rename(columns={"mouse": "biopsy"}).drop(columns=["treated", "litter"])
    adata.obs["pnmf_domain"] = pd.Categorical(np.where(np.arange(200) < n_first[:, None], "1", "2").ravel())
    adata.uns["samples"] = samples.assign(y=np.log2((n_first + 0.5) / (200.5 - n_first)))
    return adata


def run(adata, condition=None, **options):
    return nsf.tl.differential(adata, condition, **{"sample_key": "biopsy", "of": "domains"} | options)


def first(table):
    return table.iloc[0][["log2_fold_change", "ci_low", "ci_high", "pvalue"]].to_numpy(float)


def test_an_interaction_and_all_groups_agree_with_least_squares(study):
    from statsmodels.api import stats
    from statsmodels.formula.api import ols

    del study.obs["animal"]
    expected, name = ols("y ~ arm * late", study.uns["samples"]).fit(), "arm[T.sham]:late[T.True]"
    table = run(study, formula="~ arm * late")
    assert set(table["group"]) == {name}
    np.testing.assert_allclose(
        first(table), [expected.params[name], *expected.conf_int().loc[name], expected.pvalues[name]], rtol=0.03
    )
    expected = stats.anova_lm(ols("y ~ arm + C(day)", study.uns["samples"]).fit()).loc["C(day)", "PR(>F)"]
    table = run(study, formula="~ arm + C(day)", joint=True)
    assert table["pvalue"][0] == pytest.approx(expected, rel=0.03) and table["log2_fold_change"].isna().all()
    study.obs["visit"] = study.obs["day"].astype("category")
    assert run(study, "visit", covariates="arm", joint=True)["pvalue"][0] == pytest.approx(expected, rel=0.03)


def test_subjects_are_the_unit_of_a_time_course(study):
    from statsmodels.formula.api import mixedlm, ols

    samples = study.uns["samples"]
    for term, name, summary in [
        ("day:arm", "arm[T.sham]:day", lambda own: np.polyfit(own["day"], own["y"], 1)[0]),
        ("arm", "arm[T.sham]", lambda own: np.polyfit(own["day"], own["y"], 1)[1]),
    ]:
        found = first(run(study, term, formula="~ arm * day", **SUBJECTS))
        of_animals = samples.groupby(["animal", "arm"])[["day", "y"]].apply(summary).reset_index(name="y")
        assert found[3] == pytest.approx(ols("y ~ arm", of_animals).fit().pvalues.iloc[1], rel=0.1)
        assert found[0] == pytest.approx(
            mixedlm("y ~ arm * day", samples, groups="animal").fit().params[name], rel=1e-3
        )


def test_pairs_along_a_line_test_the_subjects_slopes(study):
    from scipy.stats import ttest_1samp

    slopes = (
        study.uns["samples"].groupby("animal")[["day", "y"]].apply(lambda own: np.polyfit(own["day"], own["y"], 1)[0])
    )
    found = first(run(study, "day", sample_key="animal", paired=True))
    np.testing.assert_allclose(found[[0, 3]], [slopes.mean(), ttest_1samp(slopes, 0).pvalue], rtol=0.05)


def test_a_formula_of_one_column_is_the_plain_call(mice):
    options = {"sample_key": "mouse", "reference": True}
    pd.testing.assert_frame_equal(
        nsf.tl.differential(mice, formula="~ treated", **options), nsf.tl.differential(mice, "treated", **options)
    )


@pytest.mark.parametrize("formula", ["~ arm * bs(day, df=3)", "~ `the arm` * np.log1p(day)", "arm * C(day)"])
def test_curves_and_odd_names_are_tested_and_drawn(study, formula):
    study.obs["the arm"] = study.obs["arm"]
    assert run(study, formula=formula, joint=True, **SUBJECTS)["pvalue"][0] < 0.2
    ax, _ = nsf.pl.differential(study, show=False)
    assert len(ax.lines) == 6 and "nan" not in ax.get_title() and ax.get_xlabel() == "day"
    assert [text.get_text() for text in ax.figure.legends[0].texts] == ["drug", "sham"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"formula": "~ arm * day"}, ValueError, "subject_key='animal'"),
        ({"formula": "~ arm + (1|animal)"}, ValueError, "random effect.*`subject_key`"),
        ({"formula": "y ~ arm"}, ValueError, "nothing left of"),
        ({"formula": "~ 0 + arm"}, ValueError, "an intercept"),
        ({"formula": "~ day + day^2"}, ValueError, "For a square"),
        ({"formula": "~ 1"}, ValueError, "a term to test"),
        ({"formula": "~ arm +* ("}, ValueError, "cannot be used"),
        ({"formula": "~ wiggle(day)"}, (ValueError, KeyError), "wiggle"),
        ({"formula": "~ np.log(day)"}, ValueError, "infinite"),
        ({"formula": "~ sex"}, KeyError, "'sex' is not in adata.obs"),
        ({"formula": "~ animal + arm"}, ValueError, "'arm' follows from those before"),
        ({"formula": "~ arm * day", "condition": "late"}, KeyError, "'arm', 'day', 'arm:day'"),
        ({"formula": "~ arm * day", "reference": "sham"}, ValueError, "single column"),
        ({"formula": "~ arm", "covariates": "day"}, ValueError, "whole design"),
        ({"formula": "~ day", "sample_key": "animal"}, ValueError, "varies inside.*`subject_key`"),
        ({"formula": ["arm"]}, TypeError, "must be text"),
        ({"condition": "lone"} | SUBJECTS, ValueError, "a single subject"),
        ({"condition": "arm", "subject_key": "biopsy"}, ValueError, "no independent replicates"),
    ],
)
def test_refusals(study, options, error, message):
    study.obs["lone"] = study.obs["animal"] == "a"
    with pytest.raises(error, match=message):
        run(study, **options)
    assert "differential" not in study.uns["pnmf"]
