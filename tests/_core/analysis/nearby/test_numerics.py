import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from scipy.stats import false_discovery_control

from nsf._core.analysis.nearby.colocalization import pairs
from nsf._core.analysis.nearby.discoveries import adjusted
from nsf._core.analysis.nearby.neighbors import Neighbors
from nsf._core.analysis.nearby.patches import Regression, patches
from nsf._core.analysis.nearby.samples import Effects, across


def test_patches_are_even_compact_and_within_their_parts():
    points = np.random.default_rng(0).random((1000, 2))
    codes = patches(points, apart := (np.arange(1000) < 300) * 5, 32)
    assert 28 <= np.bincount(codes).min() <= np.bincount(codes).max() <= 32
    assert codes[apart == 0].max() < codes[apart == 5].min()
    assert max(np.ptp(points[codes == code], axis=0).prod() for code in range(codes.max() + 1)) < 0.15


def test_slopes_are_those_of_weighted_least_squares():
    from statsmodels.api import WLS

    rng, codes = np.random.default_rng(0), np.arange(120) // 30
    exposures, points, depths = rng.random((120, 3)) * [1, 1, 0], rng.random((120, 2)), rng.uniform(20, 80, 120)
    counts = sp.csr_array(rng.poisson(0.1 * depths)[:, None].astype(float))
    fit, levels = Regression.of(exposures, depths, codes, points), np.eye(4)[codes]
    found = fit.slopes(sum(fit.sums(run, counts[run], 2 * counts[run]) for run in (slice(30), slice(30, None))))
    design = np.hstack([exposures[:, :2], levels, levels * points[:, :1], levels * points[:, 1:]])
    expected = WLS(counts.toarray()[:, 0] / depths, design, depths).fit()
    np.testing.assert_allclose([found.own[:2, 0], found.offered[:2, 0] / 2], [expected.params[:2]] * 2)
    np.testing.assert_allclose([found.squares[0], found.df], [expected.ssr, expected.df_resid])
    np.testing.assert_allclose(found.unit_variance[:, 0] * expected.scale, [*expected.bse[:2] ** 2, np.inf], rtol=0.03)


@pytest.mark.parametrize("radius", [None, 3.0])
def test_doses_count_the_neighbors_in_a_section(radius):
    rng = np.random.default_rng(0)
    points, sections, labels = 25 * rng.random((400, 2)), rng.integers(2, size=400), rng.integers(3, size=400)
    distances = np.where(sections[:, None] == sections, cdist(points, points), np.inf)
    is_near = distances <= 1.01 * (radius or np.sort(distances)[:, 6:7].clip(0, 5))
    expected = (is_near & (labels[:, None] != labels)) @ np.eye(3)[labels]
    np.testing.assert_array_equal(Neighbors(points, sections).doses(labels, 3, radius), expected.clip(0, 2))


def test_only_other_kinds_are_sources_of_spill():
    labels = np.arange(400) // 20 % 2
    sources = Neighbors(np.indices((20, 20)).reshape(2, -1).T * 1.0, np.zeros(400)).sources(labels).toarray()
    assert not sources[labels[:, None] == labels].any() and 0.5 < sources.sum(1).mean() < 0.8


def test_pairs_are_counted_and_vary_as_under_new_labels():
    points, edges, rng = (
        np.indices((30, 30)).reshape(2, -1).T * 1.0,
        np.array([0, 1.5, 3.1, 4.4]),
        np.random.default_rng(0),
    )
    draws = [pairs(points, shares := np.eye(3)[rng.integers(3, size=900)], edges) for _ in range(100)]
    between = cdist(points[shares[:, 0] > 0], points[shares[:, 1] > 0])
    np.testing.assert_allclose(draws[-1].observed[0, 0, 1], np.histogram(between, edges)[0], rtol=1e-4)
    observed, expected, variance = np.moveaxis(np.array(draws)[:, :, 1, 0, 1], 1, 0)
    np.testing.assert_allclose(np.sqrt(np.square(observed - expected).mean(0) / variance.mean(0)), 1, atol=0.3)


def test_samples_are_combined_as_statsmodels_does():
    from statsmodels.stats.meta_analysis import combine_effects

    values, variances = np.array([0.2, 1.5, 0.4, 3.0, 0.1, 99]), np.array([0.1, 0.05, 0.3, 0.2, 0.05, np.inf])
    samples = [
        Effects(np.array([value]), np.array([each]), np.zeros((0, 1)))
        for value, each in zip(values, variances, strict=True)
    ]
    expected = combine_effects(values[:5], variances[:5], "dl")
    found = np.ravel(across(samples, np.ones((6, 1)), 0))
    np.testing.assert_allclose(
        found, [expected.mean_effect_re, np.sqrt(max(expected.var_hksj_re, expected.var_eff_w_re)), 4]
    )
    assert np.isinf(
        across(samples, np.column_stack([np.ones(6), np.arange(6) > 3]), 1).error[0]
    )  # one tells of its group


def test_weights_keep_the_false_discovery_rate_and_find_more():
    from scipy.stats import norm

    rng, families, is_true = (
        np.random.default_rng(0),
        np.arange(4000) // 200,
        np.isin(np.arange(4000), np.r_[:8, 200:208]),
    )
    ours, theirs, false = [], [], []
    for _ in range(200):
        pvalues = norm.sf(rng.normal(size=4000) + 3.5 * is_true)
        found = adjusted(pvalues, families) < 0.05
        ours.append(found[is_true].mean())
        theirs.append((false_discovery_control(pvalues) < 0.05)[is_true].mean())
        false.append(found[~is_true].sum() / max(found.sum(), 1))
    assert np.mean(false) < 0.06 and np.mean(ours) > np.mean(theirs) + 0.1
