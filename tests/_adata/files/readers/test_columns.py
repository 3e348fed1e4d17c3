import anndata as ad
import pytest

from nsf._adata.files import delimited
from nsf._adata.files.readers import columns, read_input, wide


def read(write, body, delimiter=","):
    return columns.read(write("cells.csv", f"{delimiter.join(['id', 'x', 'y'])}\n{body}\n"), ["id"], ["x", "y"]).table


@pytest.mark.parametrize(
    ("delimiter", "body"),
    [
        (",", "1200.0,1.2345E+03,-2"),
        (",", '1200,"1234,5",-2'),
        (";", "1200,0;1234,5;-2"),
        (";", "1.2E+03;1234.5;-2"),
        ("\t", "1200\t1234,5\t-2"),
        (",", ",,\n1200,1234.5,-2,,\nTotal,1234.5,-2"),
    ],
)
def test_numbers_as_spreadsheets_spell_them(write, delimiter, body):
    assert read(write, body, delimiter).to_dict("records") == [{"id": "1200", "x": 1234.5, "y": -2}]


@pytest.mark.parametrize(
    ("delimiter", "body", "message"),
    [
        (";", "a;1.234;5", "'1.234' may be a fraction or a number of thousands"),
        (",", "a,1,2\n\nb,about 3,4", "Line 4 .* 'about 3' for x"),
        (",", "a,1,2\na,1,2\nb,3,5,4", "Line 4 .* more fields than its header"),
        (",", 'a,"1,234.5",2', "Line 2 .* '1,234.5' for x"),
        (",", 'a,"1,234",2', "'1,234' may be a fraction or a number of thousands"),
        (";", "a;1.234;2,5", "Line 2 .* '1.234' for x, which is not a plain number such as -1234,5"),
        (",", "a,1,(2)", "Line 2 .* for y"),
        (",", ",µm,µm\na,1,2", "Line 2 .* 'µm' for x"),
        (",", "", "no rows"),
    ],
)
def test_refusals_name_the_place(write, delimiter, body, message):
    with pytest.raises(ValueError, match=message):
        read(write, body, delimiter)


def test_any_metadata_can_be_saved(tmp_path, write, monkeypatch):
    monkeypatch.setattr(delimited, "ENTRIES_PER_BLOCK", 1)
    write("cell_by_gene.csv", "cell,A\n1,1\n2,2\n")
    write("cell_metadata.csv", "cell,center_x,center_y,a/b,_index,n,n,ok,\n1,0,0,1,,1,2,TRUE,\n2,0,1,x,,3,4,false,\n")
    read_input(tmp_path).write_h5ad(tmp_path / "out.h5ad")
    obs = ad.read_h5ad(tmp_path / "out.h5ad").obs
    assert obs.pop("_index_").isna().all()
    assert obs.to_dict("list") == {"a_b": ["1", "x"], "n": [1, 3], "n_": [2, 4], "ok": [True, False]}


@pytest.mark.parametrize(
    "content",
    [
        "cell;A;B\n7;1250,0;0\n",
        'Mouse, slice\ncell,A,B\n\n7,"1250",0\n',
        "Mouse, slice\n\ncell,A,B\n7,1250,0\n",
        "Mouse, slice;;\ncell;A;B\n7;1250;0\n",
        "cell,A,B,Total\n7,1250,0,1250\n",
        "A\tB\n7\t1250\t0\n",
        "A,B,\n1250,0,7",
    ],
)
def test_counts_as_spreadsheets_and_r_save_them(write, content):
    adata = wide.read(write("counts.csv", content), [["cell"]])
    assert adata.to_df().to_dict("list") == {"A": [1250], "B": [0]} and adata.obs.to_numpy().tolist() == [["7"]]


@pytest.mark.parametrize(("delimiter", "mark"), ["\t.", "\t,", ";.", ";,"])
def test_a_mark_that_first_comes_late_is_not_guessed(write, delimiter, mark):
    start = "cell;A\n" + "".join(f"c{row};1\n" for row in range(3000))
    with pytest.raises(ValueError, match=f"Line 3002 .* '1{mark}234' for A"):
        wide.read(write("counts.csv", f"{start}z;1{mark}234\n".replace(";", delimiter)), [["cell"]])
    assert wide.read(write("counts.csv", f"{start}z;1{mark}5\n".replace(";", delimiter)), [["cell"]]).X.max() == 1.5


def test_a_gene_with_a_few_errors_is_not_taken_for_text(write):
    with pytest.raises(ValueError, match="'#REF!' for B"):
        wide.read(write("counts.csv", "cell,A,B\n1,1,0\n2,1,0\n3,1,0\n4,1,#REF!\n5,1,#DIV/0!\n"), [["cell"]])


@pytest.mark.parametrize(
    ("row", "field"), [("8,1", "''"), ("8,1,NaN", "'NaN'"), ("8,1,#REF!", "'#REF!'"), ("8,1,inf", "'inf'")]
)
def test_a_missing_count_is_not_zero(write, row, field):
    with pytest.raises(ValueError, match=f"Line 3 .* {field} for B"):
        wide.read(write("counts.csv", f"cell,A,B\n7,1,2\n{row}\n9,1,3"), [["cell"]])


@pytest.mark.parametrize("content", ["cell;A\n7;1.250\n", "cell;A\n7;1,250\n", "cell\tA\n7\t1.250\n"])
def test_thousands_are_not_taken_for_fractions(write, content):
    with pytest.raises(ValueError, match="a fraction or a number of thousands"):
        wide.read(write("counts.csv", content), [["cell"]])


def test_an_empty_row_changes_no_type(write):
    lines = ["id,x,y,n,ok,parent", f"a,1,2,3,TRUE,{2**61 + 1}", "b,4,5,6,FALSE,7"]
    clean, gapped = (columns.read(write("c.csv", gap.join(lines)), ["id"], "xy").table for gap in ("\n", "\n,,\n"))
    assert gapped.set_axis(clean.index).equals(clean) and clean.iloc[0].tolist() == ["a", 1, 2, 3, True, str(2**61 + 1)]


def test_an_empty_column_is_pointed_out(write, caplog):
    assert list(wide.read(write("counts.csv", "cell,A,B\n7,1,\n"), [["cell"]]).var_names) == ["A"]
    assert "no values" in caplog.text and "'B'" in caplog.text


@pytest.mark.parametrize("content", ["cell,A\n7,0.25\n", "cell,A\n7,25e-2\n", "cell;A\n7;0,25\n"])
def test_fractional_counts_stay_so(write, content):
    assert wide.read(write("counts.csv", content), [["cell"]]).X[0, 0] == 0.25


def test_counts_that_are_only_a_header(write):
    with pytest.raises(ValueError, match="no rows"):
        wide.read(write("counts.csv", "cell,A,B\n"), [["cell"]])
