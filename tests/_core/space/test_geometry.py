import numpy as np
import pytest
import scipy.sparse as sp
from helpers import dataset, fit, matched, two_sections
from sklearn.neighbors import kneighbors_graph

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


@pytest.mark.slow
@pytest.mark.parametrize("n_sections", [1, 2])
def test_morans_i_equals_squidpy_over_six_neighbors_in_each_section(n_sections):
    import squidpy as sq

    adata = two_sections()[: 324 * n_sections].copy()
    adata.obsm["spatial"] += np.random.default_rng(0).normal(scale=0.2, size=(adata.n_obs, 2))
    light = nsf.get.factors_adata(fit(adata, library_key="section"))
    locations = dataset(adata, library_key="section").locations  # their rounding decides near ties
    graphs = [kneighbors_graph(own, 6) for own in np.split(locations.points[locations.of_observation], n_sections)]
    light.obsp["spatial_connectivities"] = sp.block_diag(graphs, format="csr")
    theirs = sq.gr.spatial_autocorr(light, mode="moran", copy=True)["I"]
    np.testing.assert_allclose(light.var["morans_i"], theirs[light.var_names], atol=1e-6)
