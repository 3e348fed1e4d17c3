import numpy as np
import pytest
from helpers import EFFECTS, first_is_quick, fit, matched, two_sections

import nsf


@pytest.mark.parametrize("likelihood", ["poisson", "nb"])
@pytest.mark.parametrize("seed", first_is_quick(range(3)))
def test_a_planted_batch_effect_is_recovered(likelihood, seed):
    adata = fit(two_sections(EFFECTS, rng=seed), library_key="section", batch_key="section", likelihood=likelihood)
    assert matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])[0].min() >= 0.98
    effects = nsf.get.batch_effects(adata)
    np.testing.assert_array_equal(effects, adata.varm["nsfh_batch_effects"])
    assert np.corrcoef(np.log(effects["b"] / effects["a"]), np.log(EFFECTS))[0, 1] > 0.97
    np.testing.assert_allclose(nsf.tl.predict(adata, library_id="b").X.sum(0), adata.X[324:].sum(0), rtol=0.1)


def test_no_batch_effect_is_invented():
    effects = nsf.get.batch_effects(fit(two_sections(), library_key="section", batch_key="section"))
    assert np.abs(np.log(effects)).max(axis=None) < 0.15
