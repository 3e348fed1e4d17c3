import pandas as pd
import pytest

from nsf._adata.files import delimited


def read(tmp_path, content):
    (path := tmp_path / "table.txt").write_text(content)
    if (table := delimited.find(path, lambda row: "a" in row and "b" in row)) is None:
        return None
    rows = pd.concat(table.chunks(range(len(table.names)))).fillna("").map(str.strip)
    return [table.names, *rows.to_numpy().tolist()]


@pytest.mark.parametrize(
    "content",
    [
        "sep=;\na;b\n1;2\n3;4\n;\n",
        "A title, for a table\n,\n# Exported\na , b\n1, 2\n \n3 ,4",
        'A "title\n\na\tb\n\n1\t2\n\t\n3\t4\nTotal\t6\n\n',
        '"a", "b"\n"1" ,"2"\n3,"4"\n',
        "a  b\n 1 2\n3   4 \n",
    ],
)
def test_what_surrounds_the_fields_is_dropped(tmp_path, content):
    assert read(tmp_path, content) == [["a", "b"], ["1", "2"], ["3", "4"]]


@pytest.mark.parametrize(
    ("body", "rows"),
    [
        ('"x, y","say ""so"""', [["x, y", 'say "so"']]),
        (r'x,"C:\"', [["x", "C:\\"]]),
        ('"two\nlines",1\nx,"three\n\nlines"', [["two\nlines", "1"], ["x", "three\n\nlines"]]),
        ('5" end,"x, y"', [['5" end', "x, y"]]),
    ],
)
def test_quotes(tmp_path, body, rows):
    assert read(tmp_path, f"a,b\n{body}\n")[1:] == rows


@pytest.mark.parametrize("body", ['x,"cut\ny,1\nz,end"', '"x,1\ny",2', 'x,"cut\ny,1', r'"say \"so\"",1'])
def test_quotes_that_do_not_pair_up_are_refused(tmp_path, body):
    with pytest.raises(ValueError, match=r"table\.txt has .*quote"):
        read(tmp_path, f"a,b\n{body}\n")


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("a,b\nr,x,1\ns,x,2", ["", "a", "b"]),
        ("a,b,\n1,x,1\n2,x,2", ["", "a", "b", ""]),  # padded by a spreadsheet
        ("a,b,\nr,x,1,\ns,x,2,", ["", "a", "b", ""]),
        ("a,b\n1,x,\n2,y,", ["", "a", "b"]),
        (",a,b\n1,x,1\n2,x,2", ["", "a", "b"]),
        ("a,b\nx,1,\ny,2,", ["a", "b"]),
    ],
)
def test_names_of_rows_shift_the_header(tmp_path, content, names):
    assert read(tmp_path, content)[0] == names


@pytest.mark.parametrize("line", range(4, 12))
@pytest.mark.parametrize("surplus", [",5", ",5,6,7"])
def test_a_surplus_field_is_refused_anywhere_in_a_chunk(tmp_path, monkeypatch, line, surplus):
    monkeypatch.setattr(delimited, "_SAMPLE_LINES", 3)
    monkeypatch.setattr(delimited, "_FIELDS_IN_A_CHUNK", 9)
    with pytest.raises(ValueError, match=r"more fields|too many fields"):
        read(tmp_path, "a,b\n" + "".join(f"1,2{surplus * (at == line)}\n" for at in range(2, 14)))


def test_unquoted_spaces_are_ambiguous(tmp_path):
    with pytest.raises(ValueError, match=r"Line 2 .* spaces.* tabs"):
        read(tmp_path, "a b\nT cell CD3D\nB cell CD19\n")


def test_no_header(tmp_path):
    assert read(tmp_path, "c,d\n1,2\n") is None


def test_too_many_columns(tmp_path):
    with pytest.raises(ValueError, match=r"table\.txt has over 100,000 columns"):
        read(tmp_path, "a,b" + ",c" * 10**5)


def test_the_exact_name_comes_before_other_spellings():
    assert delimited.find_column(["cell_id", "cell_ID"], "cell_ID") == 1
    assert delimited.find_column(["x", "Cell ID"], "EntityID", "cell_id") == 1
    assert delimited.find_column(["x"], "y") is None
