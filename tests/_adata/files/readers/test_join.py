import csv
import io
from itertools import product

import numpy as np
import pandas as pd
import pytest

from nsf._adata.files.readers import read_input

N = 120
ORDER = np.random.default_rng(0).permutation(N)


def tables(ids=range(N), counts_id="cell", cells_id="EntityID"):
    """Cell i has i % 7 and i // 7 counts, and lies at those coordinates. The metadata are in another order."""
    (y, x), ids = np.divmod(np.arange(N), 7), list(map(str, ids))
    cells = pd.DataFrame({cells_id: ids, "fov": 0, "center_x": x, "center_y": y})
    return pd.DataFrame({counts_id: ids, "A": x, "B": y}), cells.iloc[ORDER].reset_index(drop=True)


def reread(table):
    return pd.read_csv(io.StringIO(table), dtype=str)


def by_r(table):
    names = {"Unnamed: 0": "X", "X": "X.1"}
    return reread(table).rename(columns=names).rename(lambda row: row + 1).to_csv(quoting=csv.QUOTE_ALL)


SAVERS = {
    "as it was": lambda table: table,
    "pandas": lambda table: reread(table).to_csv(),
    "pandas twice": lambda table: reread(reread(table).to_csv()).to_csv(),
    "pandas, sorted": lambda table: reread(table).iloc[::-1].to_csv(),
    "reset_index": lambda table: reread(table).reset_index().to_csv(index=False),
    "a name of the user's": lambda table: reread(table).to_csv(index_label="number"),
    "R": by_r,
    "R twice": lambda table: by_r(by_r(table)),
}


def assert_in_place(adata, n=N):
    assert list(adata.var_names) == ["A", "B"] and adata.n_obs == n
    np.testing.assert_array_equal(adata.X.toarray(), adata.obsm["spatial"])


@pytest.mark.parametrize("ids", [range(N), range(10**38, 10**38 + N)], ids=["short", "long"])
@pytest.mark.parametrize("names", [("cell", ""), ("", ""), ("cell", "EntityID"), ("V1", "X")], ids=",".join)
def test_merscope_tables_saved_in_any_way(tmp_path, write, ids, names):
    counts, cells = (table.to_csv(index=False) for table in tables(ids, *names))
    for save_counts, save_cells in product(SAVERS.values(), repeat=2):
        write("cell_by_gene.csv", save_counts(counts))
        write("cell_metadata.csv", save_cells(cells))
        assert_in_place(adata := read_input(tmp_path))
        assert set(adata.obs_names) == set(map(str, ids))


def test_row_numbers_lose_though_they_match_more_and_a_doubt_is_told(tmp_path, write, caplog):
    counts, cells = tables(counts_id="Unnamed: 0", cells_id="X")
    write("cell_by_gene.csv", counts[10:].reset_index(drop=True).to_csv())
    write("cell_metadata.csv", cells[cells["X"].astype(int) < 110].reset_index(drop=True).to_csv())
    assert_in_place(read_input(tmp_path), 100)
    assert "takes" not in caplog.text
    write("cell_by_gene.csv", counts.iloc[ORDER].to_csv())
    write("cell_metadata.csv", cells.iloc[::-1].to_csv())
    assert_in_place(read_input(tmp_path))
    assert "nsf takes 'X'" in caplog.text


def test_a_column_with_the_vendors_name_must_match_too(tmp_path, write):
    counts, cells = tables(cells_id="")
    write("cell_by_gene.csv", counts.to_csv(index=False))
    write("cell_metadata.csv", cells.assign(EntityID=ORDER + 10**18, cell=range(1, N + 1)).to_csv(index=False))
    assert_in_place(adata := read_input(tmp_path))
    assert list(adata.obs) == ["fov", "EntityID", "cell"]


def test_row_numbers_alone_join_nothing(tmp_path, write):
    counts, cells = tables()
    write("cell_by_gene.csv", counts.to_csv())
    write("cell_metadata.csv", cells.assign(EntityID=ORDER + 1000).to_csv())
    with pytest.raises(ValueError, match="a position for none"):
        read_input(tmp_path)
    write("cell_by_gene.csv", counts.to_csv(index=False))
    write("cell_metadata.csv", by_r(cells.drop(columns="EntityID").to_csv(index=False)))
    with pytest.raises(ValueError, match="from 0 and the other from 1"):
        read_input(tmp_path)


def test_a_gene_named_x_and_long_numbers_that_are_no_ids(tmp_path, write, caplog):
    counts, cells = tables()
    write("cell_by_gene.csv", counts.rename(columns={"A": "X"}).to_csv(index=False))
    write("cell_metadata.csv", cells.assign(parent=str(10**38 + 1)).to_csv(index=False))
    adata = read_input(tmp_path)
    assert list(adata.var_names) == ["X", "B"] and set(adata.obs["parent"]) == {str(10**38 + 1)}
    assert not caplog.messages


@pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)
def test_cosmx(tmp_path, write, save):
    counts, cells = tables(range(1, N + 1), "cell_ID", "cell_ID")
    cells.columns = ["cell_ID", "fov", "CenterX_global_px", "CenterY_global_px"]
    write("exprMat_file.csv", save(counts.assign(fov=0).to_csv(index=False)))
    write("metadata_file.csv", save(cells.to_csv(index=False)))
    assert_in_place(read_input(tmp_path))


@pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)
@pytest.mark.parametrize("vendor", ["xenium", "visium"])
def test_ids_of_10x_that_have_lost_their_name(tmp_path, write, write_matrix, save, vendor):
    numbers, ids = np.arange(1, N + 1), [f"{i}" if vendor == "xenium" else f"B{i}-1" for i in range(1, N + 1)]
    if vendor == "xenium":
        counts, name, columns = "cell_feature_matrix/{}", "cells.csv", {"x_centroid": numbers, "y_centroid": 0}
    else:
        counts, name = "filtered_feature_bc_matrix/{}", "tissue_positions.csv"
        columns = dict.fromkeys(["in_tissue", "array_row", "array_col", "pxl_row_in_fullres"], 1)
        columns["pxl_col_in_fullres"] = numbers
    write_matrix(counts, ids)
    write(name, save(pd.DataFrame(columns, ids).iloc[ORDER].to_csv()))
    adata = read_input(tmp_path)
    assert adata.obsm["spatial"][:, 0].tolist() == adata.to_df()["G1"].tolist() == numbers.tolist()
