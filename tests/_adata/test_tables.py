import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, fit

import nsf


def test_a_view_leaves_its_parent(adata):
    view = adata[10:]
    nsf.tl.nsfh(view, 7, progress=False)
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
    nsf.tl.nsfh(data, 7, table_key="counts", progress=False)
    assert_same_fit(data["counts"], fitted, rtol=0)
    data.write(tmp_path / "data.zarr")
    again = sd.read_zarr(tmp_path / "data.zarr")
    pd.testing.assert_frame_equal(nsf.get.factors(again, table_key="counts"), nsf.get.factors(data, table_key="counts"))
