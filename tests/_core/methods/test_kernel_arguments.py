"""`kernel` and `length_scale` reach the prior of every method."""

import numpy as np
import pytest
from helpers import fit, matched, small

import nsf


@pytest.mark.parametrize("kernel", ["matern12", "matern32", "matern52", "rbf"])
@pytest.mark.parametrize("length_scale", [None, 1000.0])
def test_kernels(kernel, length_scale):
    adata = fit(small(n_nonspatial=0), 4, "nsf", kernel=kernel, length_scale=length_scale)
    assert matched(adata.obsm["true_factors"], adata.obsm["X_nsf"])[0].min() > 0.98
    assert np.isfinite(nsf.tl.predict(adata, adata.obsm["spatial"] + 0.5).X).all()
    assert length_scale is None or (adata.uns["nsf"]["factors"]["length_scale"] == length_scale).all()
