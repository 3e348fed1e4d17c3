import numpy as np

from nsf._core.analysis.least_squares import LeastSquares


def test_with_samples_missing_the_slope_is_that_of_a_mixed_model():
    from statsmodels.api import OLS, MixedLM

    rng = np.random.default_rng(0)
    subjects, days = np.array(np.divmod(np.flatnonzero(rng.random(120) < 0.7), 4))
    subjects, design = np.unique(subjects, return_inverse=True)[1], np.column_stack([np.ones(len(days)), days])
    y = rng.normal(0, 1, 30)[subjects] + rng.normal(0, 0.3, len(days))
    fitted = LeastSquares.of(design, np.column_stack([y, -y]), np.ones(len(y)), subjects)
    mixed, (terms, df) = MixedLM(y, design, subjects).fit(), fitted.errors(1)
    assert abs(fitted.slopes[1, 0] - mixed.params[1]) < 0.05 * abs(OLS(y, design).fit().params[1] - mixed.params[1])
    np.testing.assert_allclose(np.linalg.norm(terms[:, 0]), mixed.bse[1], rtol=0.25)
    assert 15 < df < 29
