import pytest
from scipy import sparse

from nsf._adata.files import delimited
from nsf._adata.files.readers import read_input


@pytest.mark.parametrize(
    ("name", "counts_id", "cells_id", "first"),
    [
        ("{}.csv", "cell", "EntityID", 2**61 + 1),
        ("cellpose_{}.csv.gz", "EntityID", "EntityID", 2**61 + 1),
        ("brain_{}_S1R1.csv", "", "", 10**38 + 1),
    ],
)
def test_long_ids_in_any_order(tmp_path, write, caplog, monkeypatch, name, counts_id, cells_id, first):
    monkeypatch.setattr(delimited, "ENTRIES_PER_BLOCK", 8)
    a, b, c = (str(first + step) for step in range(3))
    write(name.format("cell_by_gene"), f"{counts_id},NA,001,Blank-0\n{a},1.0,0,2\n{b},0,3,0\n{c},4,0,0\n")
    write(name.format("cell_metadata"), f"{cells_id},fov,center_x,center_y\n{c},1,5,6\n{a},0,1.5,2\n{b},0,3,4\n")
    adata = read_input(tmp_path)
    assert sparse.issparse(adata.X) and adata.X.toarray().tolist() == [[1, 0, 2], [0, 3, 0], [4, 0, 0]]
    assert list(adata.var_names) == ["NA", "001", "Blank-0"]
    assert adata.obs.to_dict() == {"fov": {a: 0, b: 0, c: 1}}
    assert adata.obsm["spatial"].tolist() == [[1.5, 2], [3, 4], [5, 6]]
    assert not caplog.messages


def test_cells_that_one_file_lacks_are_counted(tmp_path, write, caplog):
    write("cell_by_gene.csv", "cell,A\n1,1\n2,2\n3,3\n4,4\n")
    write("cell_metadata.csv", "EntityID,center_x,center_y\n4,1,1\n4,1,1\n2,,1\n3,inf,1\n9,1,1\n")
    assert read_input(tmp_path).to_df().to_dict() == {"A": {"4": 4}}
    uncounted, unplaced = caplog.messages
    assert "Dropped 1 of the 4 cells" in uncounted and "no counts" in uncounted
    assert "Dropped 3 of 4 cells, which have no position" in unplaced


def test_the_instruments_segmentation_comes_first(tmp_path, write, caplog):
    for prefix, value in [("", 1), ("cellpose_", 2)]:
        other = write(f"{prefix}cell_by_gene.csv", f"cell,A\n1,{value}\n")
        write(f"{prefix}cell_metadata.csv", f"EntityID,center_x,center_y\n1,{value},0\n")
    found = [(adata.X[0, 0], adata.obsm["spatial"][0, 0]) for adata in map(read_input, [tmp_path, other])]
    assert found == [(1, 1), (2, 2)]
    assert "'cellpose_cell_by_gene.csv'" in caplog.text
