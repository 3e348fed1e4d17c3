import numpy as np
import pandas as pd
import pytest
from helpers import fit

import nsf


@pytest.fixture
def study(fitted):
    mouse = np.repeat(list("cab"), [54, 108, 162])
    sex = pd.Categorical(np.where(mouse == "a", "f", "m"), ["f", "m", "unused"])
    fitted.obs = fitted.obs.assign(mouse=mouse, sex=sex, side=["left", "right"] * 162)
    return fitted


def test_factors_share_out_each_samples_counts(study):
    samples = nsf.get.samples(study, "mouse")
    assert list(samples.obs_names) == ["a", "b", "c"] and list(samples.var_names) == list(nsf.get.factors(study))
    totals = np.asarray(study.X.sum(1)).ravel()
    expected = nsf.get.factors(study, style="lda").mul(totals, axis=0).groupby(study.obs["mouse"]).sum()
    np.testing.assert_allclose(samples.layers["counts"], expected, rtol=0.03)
    np.testing.assert_allclose(samples.X, expected.div(expected.sum(axis=1), axis=0), rtol=0.03)


def test_obs_has_what_is_constant_in_a_sample(study):
    obs = nsf.get.samples(study, "mouse").obs
    assert list(obs["sex"]) == ["f", "m", "m"] and list(obs["sex"].cat.categories) == ["f", "m"]
    assert list(obs["n_obs"]) == [108, 162, 54] and "side" not in obs


def test_domains_are_counted_in_combinations_of_columns(study):
    nsf.tl.domains(study, 3)
    samples, obs = nsf.get.samples(study, ["mouse", "side"], of="domains"), study.obs
    np.testing.assert_array_equal(
        samples.layers["counts"], pd.crosstab([obs["mouse"], obs["side"]], obs["nsfh_domain"])
    )
    assert samples.obs_names[1] == "a, right"


def test_a_subset_in_another_order_keeps_its_samples_counts(study):
    part = study[study.obs["mouse"] != "a"][::-1]
    whole = nsf.get.samples(study, "mouse")
    np.testing.assert_allclose(nsf.get.samples(part, "mouse").layers["counts"], whole.layers["counts"][1:], rtol=1e-5)


def test_a_real_valued_fit_has_means(study):
    real = fit(study, 3, "fa")
    samples = nsf.get.samples(real, "mouse", key="fa")
    expected = nsf.get.factors(real, key="fa", style="lda").groupby(real.obs["mouse"]).mean()
    np.testing.assert_allclose(samples.X, expected, atol=1e-5)
    assert "counts" not in samples.layers


@pytest.mark.parametrize(("sample_key", "message"), [([], "must name the column"), ("rat", "Set `sample_key`")])
def test_the_samples_must_be_named(study, sample_key, message):
    with pytest.raises(ValueError, match=message):
        nsf.get.samples(study, sample_key)
