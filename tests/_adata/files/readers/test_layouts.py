import anndata as ad
import numpy as np
import pandas as pd
import pytest

from nsf._adata.common import tables
from nsf._adata.files.readers import read_input


@pytest.fixture
def table():
    return ad.AnnData(np.array([[1.0, 2], [3, 4]]), obsm={"spatial": np.eye(2)})


@pytest.mark.parametrize("form", ["h5ad", 2, 3])
def test_saved_anndata(tmp_path, table, form):
    path = tmp_path / "saved"
    with ad.settings.override(zarr_write_format=2 if form == "h5ad" else form):
        table.write_h5ad(path) if form == "h5ad" else table.write_zarr(path)
    adata = read_input(path)
    assert adata.X.tolist() == [[1, 2], [3, 4]] and adata.obsm["spatial"].tolist() == [[1, 0], [0, 1]]
    with pytest.raises(ValueError, match="Leave out --bin-size"):
        read_input(path, bin_size=8)


@pytest.mark.slow
@pytest.mark.parametrize("region", ["circles", "masks", "dots"])
def test_spatialdata_comes_with_what_places_its_rows(tmp_path, table, region):
    from spatialdata import SpatialData, models

    centers = np.array([[0.5, 0.5], [1.5, 0.5]])
    table.obs = table.obs.assign(region=pd.Categorical([region] * 2), instance=[2, 1])
    SpatialData(
        images={"stain": models.Image2DModel.parse(np.zeros((1, 2, 2)), dims=("c", "y", "x"))},
        labels={"masks": models.Labels2DModel.parse(np.array([[1, 2]]), dims=("y", "x"))},
        shapes={"circles": models.ShapesModel.parse(centers, geometry=0, radius=1, index=[1, 2])},
        points={"dots": models.PointsModel.parse(pd.DataFrame(centers, index=[1, 2], columns=["x", "y"]))},
        tables={"table": models.TableModel.parse(table, region=region, region_key="region", instance_key="instance")},
    ).write(tmp_path / "data.zarr")
    data = read_input(tmp_path / "data.zarr")
    assert tables.table(data, None).X.tolist() == [[1, 2], [3, 4]]
    assert region in data and not data.images and bool(data.points) == (region == "dots")


def test_regions_inside_an_experiment(tmp_path, write, caplog):
    def add(region):
        write(f"{region}/cell_by_gene.csv", "cell,A\n1,5\n")
        write(f"{region}/cell_metadata.csv", "cell,center_x,center_y\n1,0,0\n")

    add("region_0")
    assert read_input(tmp_path).X[0, 0] == 5 and "region_0" in caplog.text
    add("region_1")
    with pytest.raises(ValueError, match=r"'region_0', 'region_1'\. Give one of these as the input"):
        read_input(tmp_path)


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("notes.txt", "absent", "does not exist"),
        ("notes.txt", "", "no counts that nsf knows.*Xenium"),
        ("cut.h5ad", "cut.h5ad", r"cut\.h5ad could not be read as an \.h5ad file"),
        ("image.zarr/.zgroup", "image.zarr", "no table"),
        ("cell_by_gene.csv", "", r"not its cell_metadata\.csv"),
        ("A_exprMat_file.csv", "", r"not its \*metadata_file\.csv"),
    ],
)
def test_refusals(tmp_path, write, name, given, message):
    write(name, "{}")
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        read_input(tmp_path / given)


def test_a_packed_h5ad_file(tmp_path, table, write):
    table.write_h5ad(path := tmp_path / "a.h5ad")
    assert read_input(write("a.h5ad.gz", path.read_bytes())).X.tolist() == [[1, 2], [3, 4]]
