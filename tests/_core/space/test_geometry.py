import numpy as np
import pytest
from helpers import fit, matched

import nsf


@pytest.mark.parametrize(
    "convert",
    [
        lambda c: c @ [[1], [18]],
        lambda c: np.column_stack([c, np.zeros(len(c))]),
        lambda c: np.column_stack([c, c[:, 0] % 3]),
        lambda c: c + 1e6 * (c[:, :1] > 8),
        lambda c: np.vstack([[1e12, 1e12], c[1:]]),
    ],
    ids=["line", "flat", "3d", "pieces", "outlier"],
)
def test_layouts(adata, convert):
    adata.obsm["spatial"] = convert(adata.obsm["spatial"])
    adata = fit(adata)
    r, partners = matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])
    assert r.min() > 0.98
    assert set(partners[:4]) == {0, 1, 2, 3}
    assert np.isfinite(nsf.tl.predict(adata, adata.obsm["spatial"] + 0.3).X).all()
    nsf.pl.factors(adata, 1, return_fig=True).canvas.draw()
