import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import assert_same_fit, fit, spy

import nsf
from nsf._adata.common import tables
from nsf._core.runtime import memory


def test_a_view_leaves_its_parent(adata):
    view = adata[10:]
    nsf.tl.nsfh(view, 7, n_spatial=4, progress=False)
    assert_same_fit(view, fit(adata[10:].copy()), rtol=0)
    assert not adata.uns and "X_nsfh" not in adata.obsm


@pytest.mark.slow
def test_spatialdata_table_with_centroids(adata, fitted, tmp_path):
    import spatialdata as sd

    circles = sd.models.ShapesModel.parse(adata.obsm.pop("spatial")[::-1], geometry=0, radius=0.5)
    adata.obs["region"], adata.obs["id"] = pd.Categorical(["spots"] * adata.n_obs), np.arange(adata.n_obs)[::-1]
    table = sd.models.TableModel.parse(adata, region="spots", region_key="region", instance_key="id")
    data = sd.SpatialData(shapes={"spots": circles}, tables={"counts": table, "other": ad.AnnData(np.ones((2, 2)))})
    with pytest.raises(KeyError, match="'counts', 'other'"):
        nsf.tl.nsfh(data)
    nsf.tl.nsfh(data, 7, n_spatial=4, table_key="counts", progress=False)
    assert_same_fit(data["counts"], fitted, rtol=0)
    data.write(tmp_path / "data.zarr")
    again = sd.read_zarr(tmp_path / "data.zarr")
    pd.testing.assert_frame_equal(nsf.get.factors(again, table_key="counts"), nsf.get.factors(data, table_key="counts"))


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_matrix, sp.csc_matrix])
def test_a_copy_of_a_backed_file_is_weighed_before_the_fit(adata, fitted, convert, tmp_path, monkeypatch):
    adata.X = convert(adata.X)
    adata.raw = adata.copy()
    adata.write_h5ad(tmp_path / "a.h5ad")
    backed = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    for each in (backed, backed[:], backed):
        assert_same_fit(fit(each), fitted, rtol=0)
    asked = spy(monkeypatch, memory, "require")
    tables.check_copy(backed, copy=False)
    with pytest.raises(KeyError):
        fit(backed, layer="stops the fit")
    size = adata.X.nbytes if convert is np.asarray else adata.X.data.nbytes + adata.X.indices.nbytes
    assert [call[:2] for call in asked] == [(2 * size, "A copy of the AnnData")]
