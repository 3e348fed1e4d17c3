"""`obs` and `var` that are lazy, or hold bytes."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import assert_same_fit, fit, said, tiny, two_sections

import nsf


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.zarr", "a.h5ad"])
def test_lazy_columns(tmp_path, name):
    adata = two_sections(side=8, n_genes=40)
    adata.X, adata.obs[["x", "y"]] = sp.csr_matrix(adata.X), adata.obsm["spatial"]
    adata.obs["depth"] = np.linspace(0.5, 2, adata.n_obs)
    adata.var["chosen"], adata.var["symbol"] = pd.array(np.arange(40) < 30, "boolean"), adata.var_names.str.upper()
    with ad.settings.override(allow_write_nullable_strings=True):
        (adata.write_zarr if name == "a.zarr" else adata.write_h5ad)(tmp_path / name)
    lazy = ad.experimental.read_lazy(tmp_path / name)
    options = {"mask_var": "chosen", "size_factors": "depth", "spatial_key": ["x", "y"]}
    assert "library_key='section'" in said(fit, lazy, 2, **options)
    options |= {"library_key": "section", "batch_key": "section"}
    found, expected = fit(lazy, 2, **options), fit(adata, 2, **options)
    assert "nsfh_spatial_importance" not in lazy.obs.columns and hasattr(found.X, "dask")
    assert_same_fit(found, expected, rtol=0)
    np.testing.assert_array_equal(nsf.tl.predict(found).X, nsf.tl.predict(expected).X)
    assert nsf.get.top_genes(found, gene_symbols="symbol").equals(nsf.get.top_genes(expected, gene_symbols="symbol"))
    assert nsf.pl.spatial_importance(found, show=False)
    nsf.tl.stability(found, n_runs=1, progress=False)
    with ad.settings.override(allow_write_nullable_strings=True):
        (expected.write_zarr if name == "a.zarr" else expected.write_h5ad)(tmp_path / f"fitted_{name}")
    saved = ad.experimental.read_lazy(tmp_path / f"fitted_{name}")
    assert nsf.get.summary(saved).equals(nsf.get.summary(expected)) and nsf.pl.factors(saved, 1, show=False)
    nsf.pp.size_factors(lazy)
    nsf.pp.highly_deviant_genes(lazy, n_top_genes=10)
    assert nsf.pp.filter_spots(lazy, copy=True).shape == nsf.pp.filter_spots(adata, copy=True).shape


@pytest.mark.filterwarnings("ignore:Transforming to str index")
@pytest.mark.warns("plainly spatial")
def test_names_as_bytes():
    text = tiny()
    text.var_names = [f"é{name}" for name in text.var_names]
    text.obs["slide"] = np.repeat(["ä", "b"], 72)
    adata = text.copy()
    adata.var.index, adata.obs.index = (names.map(str.encode) for names in (text.var_names, text.obs_names))
    adata.var["symbol"], adata.obs["slide"] = adata.var.index, text.obs["slide"].map(str.encode).to_numpy()
    nsf.pp.filter_spots(adata, min_counts=0)
    for each in (adata, text):
        nsf.tl.nsfh(each, 2, n_spatial=1, library_key="slide", progress=False)
    for symbols in (None, "symbol"):
        assert nsf.get.summary(adata, gene_symbols=symbols).equals(nsf.get.summary(text))
    sets = {"set": text.var_names[:20]}
    assert nsf.tl.enrich(adata, sets).equals(nsf.tl.enrich(text, sets))
    np.testing.assert_array_equal(*(nsf.tl.predict(a, genes="égene_3", library_id="ä").X for a in (adata, text)))
    assert not len(nsf.tl.project(adata, text, progress=False, copy=True).uns["nsfh"]["missing_genes"])
    assert nsf.pl.top_genes(adata, 1, show=False)
