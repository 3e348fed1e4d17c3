"""The regions of a SpatialData, each with its own pixels."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, said, tiny

import nsf

pytestmark = [pytest.mark.slow]
PLACES = tiny().obsm["spatial"]


def two_regions(*shared):
    import spatialdata as sd
    from spatialdata.transformations import Identity, Scale

    adata, shapes = tiny(), {}
    del adata.obsm["spatial"]
    adata.obs["region"], adata.obs["id"] = pd.Categorical(np.repeat(["left", "right"], 72)), np.tile(np.arange(72), 2)
    for name, pixel in {"left": 0.5, "right": 0.25}.items():
        systems = {name: Identity()} | {s: Scale([k * pixel] * 2, ("x", "y")) for k, s in enumerate(shared, 1)}
        centers = PLACES[adata.obs["region"] == name] / pixel
        shapes[name] = sd.models.ShapesModel.parse(centers, geometry=0, radius=1.0, transformations=systems)
    table = sd.models.TableModel.parse(adata, region=list(shapes), region_key="region", instance_key="id")
    return sd.SpatialData(shapes=shapes, tables={"table": table})


@pytest.mark.parametrize(
    ("shared", "key", "unit", "told"),
    [
        (["aligned"], "spatial", 1, False),
        (["aligned", "global"], "spatial", 2, False),
        (["aligned", "atlas"], "spatial", 1, True),
        (["aligned", "atlas (µm)"], "atlas (µm)", 2, False),
    ],
)
def test_a_shared_system_is_used(shared, key, unit, told, tmp_path):
    data = two_regions(*shared)
    assert ("coordinate system" in said(nsf.tl.nsfh, data, 2, n_spatial=1, spatial_key=key, progress=False)) == told
    np.testing.assert_allclose(data["table"].obsm[data["table"].uns["nsfh"]["params"]["spatial_key"]], unit * PLACES)
    data.write(tmp_path / "a.zarr")


def test_without_one_each_region_must_be_a_section():
    data = two_regions()
    with pytest.raises(ValueError, match=r"do not share a coordinate system.*library_key='region'"):
        fit(data, 2)
    assert "each is read in its own" in said(fit, data, 2, library_key="region")
    assert "spatial" not in fit(data, 2, "pnmf").obsm


def test_centroids_follow_a_new_transformation_but_the_users_coordinates_stay(tmp_path):
    import spatialdata as sd

    data = two_regions("aligned")
    nsf.tl.nsfh(data, 2, n_spatial=1, progress=False)
    data.write(tmp_path / "a.zarr")
    data = sd.read_zarr(tmp_path / "a.zarr")
    data["table"] = data["table"][1:].copy()
    for name, pixel in {"left": 0.5, "right": 0.25}.items():
        stretch = sd.transformations.Scale([3 * pixel, pixel], ("x", "y"))
        sd.transformations.set_transformation(data[name], stretch, "aligned")
    np.testing.assert_allclose(fit(data, 2).obsm["spatial"], PLACES[1:] * [3, 1])
    data["table"].obsm["spatial"] += 1
    np.testing.assert_allclose(fit(data, 2).obsm["spatial"], PLACES[1:] + 1)
