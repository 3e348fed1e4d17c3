import anndata as ad
import pandas as pd
import pytest

from nsf._adata.files.readers import read_input

CONTROL = ("NegControlProbe_00042", "Negative Control Probe")


@pytest.mark.parametrize("counts", ["cell_feature_matrix.h5", "cell_feature_matrix/{}.gz", "GSM1_{}.gz"])
@pytest.mark.parametrize(
    ("name", "ids", "barcodes"),
    [
        ("cells.parquet", [10, 2], ["2", "10"]),
        ("cells.csv.gz", [10, 2], ["2", "10"]),
        ("cells.parquet", [b"ab-1", b"aa-1"], ["aa-1", "ab-1"]),
        ("cells.parquet", ["ab-1", "aa-1"], ["aa-1", "ab-1"]),
        ("GSM1_cells.csv.gz", ["ab-1", "aa-1"], ["aa-1", "ab-1"]),
    ],
)
def test_cells_are_joined_by_id(tmp_path, write, write_matrix, caplog, counts, name, ids, barcodes):
    cells = pd.DataFrame(
        {"cell_id": ids, "x_centroid": [3.5, 1.5], "y_centroid": [4, 2], "area": [None, 7], "method": ["stain", None]}
    )
    write(name, cells.to_parquet() if "parquet" in name else cells.to_csv(index=False))
    write_matrix(counts, barcodes, CONTROL)
    read_input(tmp_path).write_h5ad(tmp_path / "out.h5ad")
    adata = ad.read_h5ad(tmp_path / "out.h5ad")
    assert adata.to_df()[CONTROL[0]].to_dict() == {barcodes[0]: 10, barcodes[1]: 20}
    assert adata.var["feature_types"].iloc[-1] == CONTROL[1]
    assert adata.obsm["spatial"].tolist() == [[1.5, 2], [3.5, 4]]
    assert list(adata.obs.pop("cell_id")) == list(adata.obs_names)
    assert adata.obs.astype(str).fillna("nan").to_dict("list") == {"area": ["7.0", "nan"], "method": ["nan", "stain"]}
    assert not caplog.messages


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("transcripts.csv", "", r"not its cells\.parquet"),
        ("cells.parquet", "cut short", r"cells\.parquet could not be read"),
        ("cells.csv", "cell_id,x,y\na,1,2", "no header with 'x_centroid'"),
        ("cells.csv", "name,x_centroid,y_centroid\na,1,2", "no column 'cell_id'"),
        ("cells.csv", "cell_id,x_centroid,y_centroid\nz,1,2", "none of the 2 cells.*'z'.*'a', 'b'"),
        ("cells.csv", "cell_id,x_centroid,y_centroid\na,1,2\na,3,4", "'a' more than once"),
        ("cell_feature_matrix/barcodes.tsv", "a", "2 barcodes .* have 1"),
    ],
)
def test_refusals(tmp_path, write, write_matrix, name, content, message):
    write_matrix("cell_feature_matrix/{}", ["a", "b"])
    if "barcodes" in name:
        write("cells.csv", "cell_id,x_centroid,y_centroid\na,1,2")
    write(name, content)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        read_input(tmp_path)


def test_bytes_that_are_not_utf_8_stay_apart(tmp_path, write, write_matrix):
    cells = {"cell_id": ["a", "b"], "x_centroid": [1, 2], "y_centroid": [3, 4], "donor": [b"Ren\xe9", b"Ren\xe8"]}
    write("cells.parquet", pd.DataFrame(cells).to_parquet())
    write_matrix("cell_feature_matrix/{}", ["a", "b"])
    assert list(read_input(tmp_path).obs["donor"]) == ["René", "Renè"]
