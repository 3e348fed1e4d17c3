import csv

import numpy as np
import pandas as pd
import pytest

from nsf._adata.files import delimited
from nsf._adata.files.readers import read_input

HEAD = "#FileFormat=GEMv0.2\n#BinSize={}\n#OffsetX=0\n"


@pytest.fixture
def rows(monkeypatch):
    monkeypatch.setattr(delimited, "ENTRIES_PER_BLOCK", 300)
    gene, x, y, count = np.random.default_rng(0).integers([0, 930, 1010, 1], [5, 1100, 1200, 4], (400, 4)).T
    return pd.DataFrame({"geneID": np.array(["NA", "b", "001", "d", "e"])[gene], "x": x, "y": y, "MIDCount": count})


def text(rows, own=1, **options):
    return HEAD.format(own) + rows.to_csv(**{"sep": "\t", "index": False} | options)


def assert_binned(adata, rows, size):
    corners = [rows[axis] // size * size for axis in "xy"]
    expected = rows.pivot_table("MIDCount", corners, "geneID", "sum", fill_value=0)
    np.testing.assert_array_equal(adata.X.toarray(), expected)
    np.testing.assert_array_equal(adata.obsm["spatial"], np.add(expected.index.tolist(), (size - 1) / 2))
    assert list(adata.var_names) == list(expected) and adata.obs_names[0] == "{}_{}".format(*expected.index[0])


@pytest.mark.parametrize("name", ["chip.gem", "chip.tissue.gem.gz", "E9_GEM_bin1.tsv.gz"])
@pytest.mark.parametrize("options", [{}, {"index": True}, {"sep": ";", "quoting": csv.QUOTE_NONNUMERIC}], ids=str)
def test_bins_equal_a_pivot_table(tmp_path, write, rows, caplog, name, options):
    path = write(name, text(rows, **options))
    assert_binned(read_input(path, bin_size=20), rows, 20)
    assert not caplog.messages
    assert_binned(read_input(tmp_path), rows, 50)
    assert "bins of 50 a side. --bin-size" in caplog.text


def test_a_late_oddity_loses_no_row_and_counts_none_twice(write, rows):
    assert_binned(read_input(write("any name", text(rows)[:-1] + ".0\n"), bin_size=1), rows, 1)


@pytest.mark.parametrize("unit", [1, 10])
def test_a_table_that_is_binned_already(write, rows, caplog, unit):
    path = write("a.gem", text(rows.assign(x=rows["x"] // 10 * unit, y=rows["y"] // 10 * unit), 10))
    assert_binned(read_input(path), rows, 10)
    assert_binned(read_input(path, bin_size=30), rows, 30)
    assert not caplog.messages
    with pytest.raises(ValueError, match="bins of 10 spots a side already"):
        read_input(path, bin_size=25)


def test_cells_and_genes_that_share_a_name(write, caplog):
    body = "geneID geneName x y UMICount CellID\nE1 A 0 0 3 7\nE2 A 4 8 1 7\nE3  5 5 2 9\nE1 A 9 9 5 0\n"
    adata = read_input(path := write("a.gem", body.replace(" ", "\t")))
    assert adata.X.toarray().tolist() == [[3, 1, 0], [0, 0, 2]] and adata.obsm["spatial"].tolist() == [[1, 2], [5, 5]]
    assert list(adata.var_names) == ["A", "A", "E3"] and list(adata.var["gene_ids"]) == ["E1", "E2", "E3"]
    assert list(adata.obs_names) == ["7", "9"] and "Left out 5 counts" in caplog.text
    assert read_input(path, bin_size=10).X.toarray().tolist() == [[8, 1, 2]]


def cells(label, spread=1, count=1):
    """Cells 1 to 3, and before them one with this label."""
    rows = [(x, 0, count, label) for x in (0, spread)] + [(9 * n + x, 5, 1, n) for n in (1, 2, 3) for x in (0, 1)]
    return "geneID\tx\ty\tMIDCount\tCellID\n" + "".join("A\t{}\t{}\t{}\t{}\n".format(*row) for row in rows)


@pytest.mark.parametrize("label", ["0", "0.0"])
def test_cell_0_is_a_cell_if_it_is_like_the_others(write, caplog, label):
    assert list(read_input(write("a.gem", cells(label))).obs_names) == list("0123") and not caplog.messages


@pytest.mark.parametrize("table", [cells(0, spread=30), cells("0.0", count=9), cells("NA"), cells(""), cells(-1)])
def test_what_lies_in_no_cell_is_left_out(write, caplog, table):
    assert list(read_input(write("a.gem", table)).obs_names) == list("123") and "in no cell" in caplog.text


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("geneID\tx\ty\n", "no header with geneID, x, y and MIDCount"),
        ("geneID\tx\ty\tMIDCount\n", "no rows"),
        ("geneID\tx\ty\tMIDCount\na\t1\t2\t3\na\t1\n", "Line 3 .* '' for y"),
        ("geneID\tx\ty\tMIDCount\na\t1\t2\t-3\n", "Line 2 .* negative count"),
        ("geneID\tx\ty\tMIDCount\na\t1\t2\t3\na\t1e30\t2\t3\n", "Line 3 .* a coordinate beyond"),
    ],
)
def test_refusals(write, body, message):
    with pytest.raises(ValueError, match=message):
        read_input(write("a.gem", body))
