import numpy as np
import pytest
from helpers import fit, small

import nsf


@pytest.mark.slow
def test_stability_tells_true_factors_from_spare_ones():
    adata = fit(small(n_nonspatial=0), 7, "pnmf", mask_var=np.arange(120) < 100)
    nsf.tl.stability(adata, n_runs=3, progress=False)
    assert nsf.get.summary(adata)["stability"].min() < 0.97
    adata = nsf.tl.stability(fit(adata, 4, "pnmf"), n_runs=3, progress=False, copy=True)
    assert nsf.get.summary(adata)["stability"].min() > 0.99
