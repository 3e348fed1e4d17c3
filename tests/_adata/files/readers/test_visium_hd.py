import json

import pandas as pd
import pytest
from PIL import Image

from nsf._adata.files.readers import read_input

BINS = "outs/binned_outputs/square_016um"
MATRIX = f"{BINS}/filtered_feature_bc_matrix"


@pytest.fixture
def run(tmp_path, write, write_matrix):
    for size in (2, 8, 16):
        folder, barcodes = f"outs/binned_outputs/square_{size:03}um", [f"s_{size:03}um_0_{i}-1" for i in range(2)]
        write_matrix(f"{folder}/filtered_feature_bc_matrix/{{}}.gz", barcodes)
        positions = {"barcode": barcodes[::-1], "pxl_row_in_fullres": [0.5, 1.5], "pxl_col_in_fullres": size}
        write(f"{folder}/spatial/tissue_positions.parquet", pd.DataFrame(positions).to_parquet())
    Image.new("RGB", (3, 3)).save(write("outs/spatial/tissue_hires_image.png", b""))
    return tmp_path


@pytest.mark.parametrize("inside", ["", "outs", "outs/binned_outputs"])
def test_the_default_size_names_the_others(run, caplog, inside):
    adata = read_input(run / inside)
    assert adata.obsm["spatial"].tolist() == [[8, 1.5], [8, 0.5]]
    assert adata.uns["spatial"]["square_008um"]["images"]["hires"].shape == (3, 3, 3)
    assert caplog.messages == ["Reading the bins of 8 µm. --bin-size chooses another size: 2, 16."]


@pytest.mark.parametrize(
    ("inside", "size"), [("", 16), (BINS, None), (BINS, 16), (MATRIX, 16), (f"{MATRIX}/matrix.mtx.gz", 16)]
)
def test_a_chosen_size(run, caplog, inside, size):
    assert read_input(run / inside, bin_size=size).obs_names[0] == "s_016um_0_0-1"
    assert not caplog.messages


@pytest.mark.parametrize(
    ("inside", "message"), [("", "one of 2, 8, 16"), (BINS, "Leave out --bin-size"), (MATRIX, "Leave out")]
)
def test_a_size_that_is_not_there(run, inside, message):
    with pytest.raises(ValueError, match=message):
        read_input(run / inside, bin_size=4)


@pytest.mark.parametrize("inside", ["", "segmented_outputs/", "outs/segmented_outputs/"])
def test_segmented_cells(tmp_path, write, write_matrix, caplog, inside):
    def cell(number, x):
        corners = [[x, 0], [x + 1, 0], [x + 4, 0], [x + 4, 2], [x, 2], [x, 0]]
        return {"properties": {"cell_id": number}, "geometry": {"type": "Polygon", "coordinates": [corners]}}

    write_matrix(inside + "filtered_feature_cell_matrix/{}.gz", ["cellid_000000001-1", "cellid_000000012-1"])
    write(inside + "cell_segmentations.geojson", json.dumps({"features": [cell(12, 10), cell(5, 50), cell(1, 0)]}))
    write(inside + "graphclust_annotated_cell_segmentations.geojson", "{}")
    write(inside + "spatial/scalefactors_json.json", '{"tissue_hires_scalef": 0.5}')
    adata = read_input(tmp_path)
    assert adata.obsm["spatial"].tolist() == [[2, 1], [12, 1]]
    (run,) = adata.uns["spatial"].values()
    assert run["scalefactors"]["spot_diameter_fullres"] == pytest.approx(3.1915, abs=1e-4)  # of a circle of area 8
    assert not caplog.messages
