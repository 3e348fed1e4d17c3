import numpy as np
import pytest

from nsf._core.analysis.differential import moderated


def test_many_variances_get_the_posterior_under_their_true_prior():
    rng = np.random.default_rng(0)
    prior_df, prior, df = 8, 0.3, 4
    variances = prior * prior_df / rng.chisquare(prior_df, 2000) * rng.chisquare(df, 2000) / df
    found, dfs = moderated(variances, df)
    np.testing.assert_allclose(found, (prior_df * prior + df * variances) / (prior_df + df), rtol=0.15)
    assert np.median(dfs) == pytest.approx(prior_df + df, rel=0.15)


def test_a_far_larger_variance_is_not_pulled_down_to_the_others():
    found, dfs = moderated(np.append(np.linspace(0.5, 1.5, 20), 500), 4)
    assert found[-1] > 200 and dfs[-1] < 10
    assert found[:-1].max() < 1.5


def test_few_variances_lend_no_more_than_they_have():
    assert moderated(np.ones(3), 4)[1].max() <= 8
