import numpy as np
from helpers import assert_same_fit, fit


def test_same_seed_same_result_on_any_number_of_cores(adata, fitted):
    assert_same_fit(fit(adata, n_jobs=1), fitted, rtol=0)
    assert_same_fit(fit(adata, rng=np.random.default_rng(3)), fit(adata, rng=np.random.default_rng(3)), rtol=0)
