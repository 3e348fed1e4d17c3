import io

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from nsf._adata.files.readers import read_input

BARCODES = ["AA-1", "CC-1", "GG-1"]
HEADER = "barcode,in_tissue,array_row,array_col,pxl_row_in_fullres,pxl_col_in_fullres\n"
ROWS = "GG-1,1,2,4,3000,3100\nTT-1,0,3,5,40,41\nAA-1,1,0,0,1000,1100\nCC-1,0,1,3,-20,21\n"
XY = [[1100, 1000], [21, -20], [3100, 3000]]
MTX = "filtered_feature_bc_matrix/{}.gz"
FACTORS = '{"spot_diameter_fullres": 9.5, "tissue_hires_scalef": 0.1, "tissue_lowres_scalef": 0.01}'


def png(side):
    Image.new("RGB", (side, side), "red").save(buffer := io.BytesIO(), "png")
    return buffer.getvalue()


def check(adata):
    assert list(adata.obs_names) == BARCODES and list(adata.var_names) == ["G1", "NA", "G3"]
    assert adata.X.toarray().tolist() == [[1, 0, 10], [2, 0, 20], [3, 0, 30]]
    assert adata.obsm["spatial"].tolist() == XY
    assert adata.obs.to_dict("list") == {"in_tissue": [1, 0, 1], "array_row": [0, 1, 2], "array_col": [0, 3, 4]}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("tissue_positions_list.csv", ROWS),
        ("tissue_positions_list.csv", HEADER + ROWS),
        ("tissue_positions.csv", ROWS),
        ("tissue_positions.csv.gz", HEADER + ROWS),
        ("tissue_positions.csv", "barcode,tissue,row,col,imagerow,imagecol\n" + ROWS),
        ("tissue_positions.csv", HEADER.replace("barcode", "spot") + ROWS),
        ("tissue_positions.csv", HEADER.replace("barcode,", "") + ROWS),
        ("tissue_positions.csv", "".join(f'"{i}",{row}\n' for i, row in enumerate(ROWS.split(), 1))),
        ("tissue_positions.csv", "\n".join(",".join(row.split(",")[::-1]) for row in (HEADER + ROWS).split())),
        ("tissue_positions.CSV", ROWS.replace(",", ";").replace("000", "000,0")),
        ("tissue_positions.parquet", pd.read_csv(io.StringIO(HEADER + ROWS)).to_parquet()),
        ("tissue_positions.parquet.gz", pd.read_csv(io.StringIO(HEADER + ROWS), index_col=0).to_parquet()),
    ],
    ids=lambda value: str(value)[:28],
)
def test_position_files(tmp_path, write, write_matrix, caplog, name, content):
    write_matrix(f"outs/{MTX}", BARCODES)
    write(f"outs/spatial/{name}", content)
    check(read_input(tmp_path))
    assert not caplog.messages


@pytest.mark.parametrize(
    ("counts", "positions"),
    [
        ("filtered_feature_bc_matrix/{}", "spatial/tissue_positions.csv"),
        ("V1_Brain_filtered_feature_bc_matrix.h5", "spatial/tissue_positions_list.csv"),
        ("GSM1_A_filtered_feature_bc_matrix.h5.gz", "GSM1_A_tissue_positions_list.csv.gz"),
        ("GSM1_A_filtered_{}.gz", "GSM1_A_spatial/tissue_positions.csv"),
    ],
)
def test_downloads(tmp_path, write, write_matrix, caplog, counts, positions):
    write_matrix(counts, BARCODES)
    write(positions, ROWS)
    write("._filtered_feature_bc_matrix.h5", "left by macOS")
    check(read_input(tmp_path))
    assert not caplog.messages


@pytest.mark.slow
@pytest.mark.parametrize("header", ["", HEADER, HEADER.replace("row_in_fullres,pxl_col", "col_in_fullres,pxl_row")])
def test_slots_are_those_of_squidpy(tmp_path, write, write_matrix, caplog, header):
    import squidpy as sq

    write_matrix("filtered_feature_bc_matrix.h5", BARCODES, ("CD3", "Antibody Capture"))
    write_matrix("raw_feature_bc_matrix.h5", [*BARCODES, "TT-1"])
    write("spatial/tissue_positions.csv", header + ROWS)
    write("spatial/scalefactors_json.json", FACTORS)
    write("spatial/tissue_hires_image.png", png(4))
    write("spatial/tissue_lowres_image.png", png(2))
    found, expected = read_input(tmp_path), sq.read.visium(tmp_path)
    pd.testing.assert_frame_equal(found.obs, expected.obs)
    pd.testing.assert_frame_equal(found.var, expected.var)
    np.testing.assert_array_equal(found.X.toarray(), expected.X.toarray(), strict=True)
    np.testing.assert_array_equal(found.obsm["spatial"], expected.obsm["spatial"], strict=True)
    np.testing.assert_equal(dict(found.uns), dict(expected.uns))
    assert "Left out 1 features that are not genes: 'Antibody Capture'" in caplog.text


def test_pictures_are_optional(tmp_path, write, write_matrix, caplog):
    write_matrix(f"run/outs/{MTX}", BARCODES)
    write("run/outs/spatial/tissue_positions.csv", ROWS)
    assert read_input(tmp_path / "run").uns["spatial"] == {"run": {"metadata": {}, "images": {}}}
    write("run/outs/spatial/tissue_hires_image.png", "cut short")
    write("run/outs/spatial/tissue_lowres_image.png.gz", png(2))
    write("run/outs/spatial/scalefactors_json.json", '{"tissue_lowres_scalef": 0.5, "bin_size_um": null}')
    library = read_input(tmp_path / "run").uns["spatial"]["run"]
    assert {size: image.shape for size, image in library["images"].items()} == {"lowres": (2, 2, 3)}
    assert library["scalefactors"] == {"tissue_lowres_scalef": 0.5}
    assert "tissue_hires_image.png could not be read" in caplog.text


@pytest.mark.parametrize("counts", ["raw_feature_bc_matrix/{}.gz", "GSM1_unfiltered_{}.gz"])
def test_raw_counts_lose_the_spots_off_the_tissue(tmp_path, write, write_matrix, caplog, counts):
    write_matrix(counts, [*BARCODES, "TT-1"])
    write("spatial/tissue_positions.csv", ROWS)
    adata = read_input(tmp_path)
    assert adata.to_df()["G1"].to_dict() == {"AA-1": 1, "GG-1": 3}
    assert caplog.messages == ["Dropped 2 of 4 spots, which are off the tissue (in_tissue is 0)."]


def test_spots_without_a_position_are_counted(tmp_path, write, write_matrix, caplog):
    write_matrix(MTX, ["NN-1", *BARCODES])
    write("spatial/tissue_positions.csv", ROWS.replace("-20", "NA"))
    adata = read_input(tmp_path)
    assert adata.to_df()["G1"].to_dict() == {"AA-1": 2, "GG-1": 4} and adata.obsm["spatial"].tolist() == XY[::2]
    assert "Dropped 2 of 4 spots, which have no position" in caplog.text


def test_another_samples_positions_are_never_taken(tmp_path, write, write_matrix):
    write_matrix("A_filtered_feature_bc_matrix/{}", BARCODES)
    with pytest.raises(FileNotFoundError, match=r"not its spatial/tissue_positions\.csv"):
        read_input(tmp_path)
    write("B_tissue_positions.csv", ROWS)
    with pytest.raises(FileNotFoundError, match=r"B_tissue_positions\.csv"):
        read_input(tmp_path)


def test_a_sample_is_chosen_by_its_counts(tmp_path, write, write_matrix):
    paths = [write_matrix(f"{name}_filtered_{{}}.gz", BARCODES) for name in ("S1", "S10")]
    write("S1_tissue_positions.csv", ROWS.replace("1000", "7"))
    write("S10_tissue_positions.csv", ROWS)
    with pytest.raises(ValueError, match=r"several samples: 'S10_.*'S1_.*Give one of these files"):
        read_input(tmp_path)
    assert [read_input(path).obsm["spatial"][0, 1] for path in paths] == [7, 1000]
