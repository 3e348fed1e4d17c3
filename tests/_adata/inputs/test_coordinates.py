import anndata as ad
import numpy as np
import pytest
from helpers import assert_refused, assert_same_fit, fit, small

import nsf


def in_obs(adata, names):
    adata.obs[list(names)] = adata.obsm.pop("spatial")
    return adata


@pytest.mark.parametrize(
    "names",
    [
        ["x", "y"],
        ["X", "Y"],
        ["center_x", "center_y"],
        ["CenterX_global_px", "CenterY_global_px"],
        ["x_FOV_px", "y_FOV_px"],
        ["pxl_col_in_fullres", "pxl_row_in_fullres"],
        ["imagecol", "imagerow"],
        ["spatial_1", "spatial_2"],
        ["centroid-0", "centroid-1"],
    ],
)
def test_likely_columns_are_named(adata, names):
    adata.obs["min_x"] = adata.obs["min_y"] = 0
    assert_refused(in_obs(adata, names), rf"pass spatial_key=\[{names[0]!r}, {names[1]!r}\]\.$", KeyError)


def test_columns_of_obs_serve_every_reader_after_saving(adata, fitted, tmp_path):
    places = adata.obsm["spatial"]
    adata = in_obs(adata, "xy")
    assert_refused(adata, "'z' is not in adata.obs", spatial_key=["x", "z"])
    fit(adata, spatial_key=("x", "y")).write_h5ad(tmp_path / "a.h5ad")
    adata = ad.read_h5ad(tmp_path / "a.h5ad")
    assert_same_fit(adata, fitted, rtol=0)
    assert "spatial" not in adata.obsm
    for light in (nsf.get.factors_adata(adata), nsf.tl.predict(adata)):
        np.testing.assert_array_equal(light.obsm["spatial"], places)
    assert nsf.pl.factors(adata, 1, show=False)
    nsf.tl.project(adata, small(), progress=False)
    assert (
        nsf.tl.project(adata, in_obs(small(), "xy"), progress=False, copy=True).uns["nsfh"]["factors"]["spatial"].any()
    )


def test_coordinates_as_text_are_handed_on_as_numbers(fitted):
    places = fitted.obsm["spatial"]
    fitted.obsm["spatial"] = places.astype(str).astype(object)
    for light in (nsf.get.factors_adata(fitted), nsf.tl.predict(fitted)):
        np.testing.assert_array_equal(light.obsm["spatial"], places, strict=True)
