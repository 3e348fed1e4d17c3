import numpy as np
import pytest
from scipy import stats

from nsf._core.analysis.differential import estimate

DEEP = 1e9


def study(n, n_parts, spread, rng=0, doubled=1):
    """Amounts, of which the first ones double in the second half."""
    rng, treated = np.random.default_rng(rng), np.arange(2 * n) >= n
    amounts = rng.lognormal(rng.normal(0, 0.5, n_parts), spread, (2 * n, n_parts))
    amounts[treated, :doubled] *= 2
    return amounts, treated


def run(counts, *columns, n_obs=DEEP):
    return estimate(counts, np.broadcast_to(n_obs, len(counts)), np.column_stack([np.ones(len(counts)), *columns]), 1)


def test_two_parts_get_the_t_test_of_their_log_ratio():
    amounts, treated = study(4, 2, 0.3)
    found, ratios = run(DEEP * amounts, treated), np.log2(amounts[:, 0] / amounts[:, 1])
    expected = stats.ttest_ind(ratios[treated], ratios[~treated])
    np.testing.assert_allclose(found.pvalues(), expected.pvalue, rtol=0.02)
    np.testing.assert_allclose(np.array(found.interval(0.95))[:, 0], expected.confidence_interval(), atol=0.005)


def test_a_covariate_is_adjusted_for_as_in_least_squares():
    from statsmodels.regression.linear_model import OLS

    amounts, treated = study(5, 2, 0.3)
    age = np.arange(10.0) ** 2
    expected = OLS(np.log2(amounts[:, 0] / amounts[:, 1]), np.column_stack([np.ones(10), treated, age])).fit()
    found = np.array(run(DEEP * amounts, treated, age))[:, 0]
    np.testing.assert_allclose(found, [expected.params[1], expected.bse[1], expected.df_resid], rtol=0.01)


@pytest.mark.parametrize(("n_parts", "doubled"), [(3, 1), (4, 1), (5, 2), (30, 10)])
def test_doubled_parts_leave_the_others_at_zero(n_parts, doubled):
    amounts, treated = study(3, n_parts, 0.02, doubled=doubled)
    found = run(DEEP * amounts, treated)
    np.testing.assert_allclose(found.change, np.arange(n_parts) < doubled, atol=0.08)
    assert found.pvalues()[:doubled].max() < 1e-3


def test_it_is_calibrated_and_beats_the_t_test():
    covers, ours, theirs = [], [], []
    for seed in range(100):
        amounts, treated = study(3, 10, 0.25, seed)
        found, logs = run(DEEP * amounts, treated), np.log(amounts[:, 0] / amounts.sum(1))
        (low, high), truth = found.interval(0.95), np.arange(10) == 0
        covers.append((low < truth) & (truth < high))
        ours.append(found.pvalues()[0] < 0.005)
        theirs.append(stats.ttest_ind(logs[treated], logs[~treated]).pvalue < 0.005)
    assert 0.93 < np.mean(covers) < 0.98 and np.mean(covers, 0)[0] > 0.9
    assert sum(ours) > 1.5 * sum(theirs)


def test_nothing_is_found_when_either_half_may_have_changed():
    amounts, treated = study(4, 6, 0.1, doubled=3)
    assert run(DEEP * amounts, treated).pvalues().min() > 0.01


def test_the_unit_of_a_continuous_variable_only_scales_the_change():
    amounts, _ = study(4, 6, 0.2)
    years, days = (run(1000 * amounts, np.arange(8) * unit) for unit in (1, 365))
    np.testing.assert_allclose(years.change, 365 * days.change, rtol=1e-5)
    np.testing.assert_allclose(years.pvalues(), days.pvalues(), rtol=1e-5)


def test_a_tiny_sample_counts_for_little():
    amounts, treated = study(4, 6, 0.05)
    counts = 1000 * amounts
    counts[0] = 3, 0, 0, 0, 0, 1
    found = run(counts, treated, n_obs=counts.sum(1))
    assert found.change[0] == pytest.approx(1, abs=0.2) and found.pvalues()[0] < 0.001


@pytest.mark.parametrize("doubled", [0, 1])
def test_a_part_that_all_lack_follows_neither_the_depth_nor_the_others(doubled):
    amounts, treated = study(8, 6, 0.02, doubled=doubled)
    amounts[:, -1] = 0
    assert run(amounts * np.where(treated, 7000, 1000)[:, None], treated).pvalues()[-1] > 0.3
