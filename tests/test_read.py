"""`nsf.read`. The readers themselves are tested in _adata/files/readers."""

import anndata as ad
import instruments
import numpy as np
import pandas as pd
import pytest
from helpers import tiny

import nsf

ARGUMENTS = {"visium_hd": {"bin_size": 16}, "spatialdata_store": {"table_key": "rna"}}


def written(kind, tmp_path):
    (folder := tmp_path / "run").mkdir()
    getattr(instruments, kind)(tiny(), folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["xenium", "visium_hd", "merscope", "cosmx", "spatialdata_store"])
def test_squidpy_draws_each_count_in_its_place(kind, tmp_path):
    import squidpy as sq

    adata, truth = nsf.read(str(written(kind, tmp_path)), **ARGUMENTS.get(kind, {})), tiny()
    assert type(adata) is ad.AnnData and not adata.is_view
    spots = sq.pl.spatial_scatter(adata, color="gene_3", shape=None, return_ax=True).collections[-1]
    drawn = dict(zip(map(tuple, spots.get_offsets().tolist()), spots.get_array(), strict=True))
    assert drawn == dict(zip(map(tuple, truth.obsm["spatial"]), truth.X[:, 3], strict=True))


@pytest.mark.slow
def test_squidpy_draws_visium_on_its_image(real_path):
    import squidpy as sq

    adata = nsf.read(real_path("spaceranger_small"))
    ax = sq.pl.spatial_scatter(adata, color=adata.var_names[0], img_res_key="lowres", return_ax=True)
    assert len(ax.images) == 1 and len(ax.collections[0].get_paths()) == adata.n_obs == 100


@pytest.mark.slow
def test_regions_that_share_no_system_are_each_read_in_their_own(tmp_path, caplog):
    from spatialdata import SpatialData, models, transformations

    shapes = {
        name: models.ShapesModel.parse(
            np.array([[1.0, 2], [3, 4]]),
            geometry=0,
            radius=1,
            transformations={name: transformations.Scale([by], ("x",))},
        )
        for name, by in [("a", 1), ("b", 10)]
    }
    obs = pd.DataFrame({"region": pd.Categorical(["b", "a", "b"]), "id": [1, 0, 0]}, index=["p", "q", "r"])
    table = models.TableModel.parse(ad.AnnData(np.eye(3), obs), ["a", "b"], "region", "id")
    SpatialData(shapes=shapes, tables={"table": table}).write(tmp_path / "a.zarr")
    assert nsf.read(tmp_path / "a.zarr").obsm["spatial"].tolist() == [[30, 4], [1, 2], [10, 2]]
    assert "each is read in its own" in caplog.text


def test_a_saved_fit_comes_back_from_the_home_folder(fitted, tmp_path, monkeypatch):
    fitted.write_h5ad(tmp_path / "a.h5ad")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    np.testing.assert_array_equal(nsf.get.factors(nsf.read("~/a.h5ad")), nsf.get.factors(fitted))


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        ("visium_hd", {}, "no bins of 8 µm. Set bin_size to one of 16"),
        ("visium_hd", {"bin_size": "16"}, "bin_size must be a whole number"),
        ("xenium", {"bin_size": 8}, "not a Visium HD folder.*Leave out bin_size"),
        ("xenium", {"table_key": "rna"}, "table_key names a table of a SpatialData"),
        pytest.param("spatialdata_store", {}, "Set `table_key` to a key that exists: .*'rna'", marks=pytest.mark.slow),
    ],
)
def test_refusals_name_the_argument(kind, arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        nsf.read(written(kind, tmp_path), **arguments)
