import gzip

import pytest

from nsf._adata.files import text


def read(tmp_path, content):
    path = tmp_path / "table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = text.table(path, lambda row: "a" in row and "b" in row)
    return table and [table.names, *(text.fields(record) for _, record in table.records())]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize(("newline", "pack"), [("\n", bytes), ("\r\n", gzip.compress), ("\r", bytes)])
def test_encodings_and_line_ends(tmp_path, caplog, encoding, newline, pack):
    content = pack("a,b\né,µm\nü,2".replace("\n", newline).encode(encoding))
    assert read(tmp_path, content) == [["a", "b"], ["é", "µm"], ["ü", "2"]]
    assert ["Windows-1252" in message for message in caplog.messages] == [True] * (encoding == "cp1252")


def test_one_stray_byte_spares_the_other_letters(tmp_path):
    assert read(tmp_path, "a,b\ne\u0301,".encode() + b"\xfc")[1] == ["é", "ü"]


def test_damaged_gzip(tmp_path):
    with pytest.raises(ValueError, match=r"table\.txt is a damaged gzip"):
        read(tmp_path, gzip.compress(b"a,b\n1,2\n" * 9)[:-12])


@pytest.mark.parametrize(
    "content",
    [
        "sep=;\na;b\n1;2\n3;4\n;\n",
        "A title, for a table\n,\n# Exported\na , b\n1, 2\n \n3 ,4",
        "```tsv\na\tb\n-\t-\n1\t2\n3\t4\n```\n",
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
        (r'"say \"so\", twice","C:\"', [['say "so", twice', "C:\\"]]),
        ('"two\nlines",1\nx,"three\n\nlines"', [["two lines", "1"], ["x", "three  lines"]]),
        ('x,"cut\ny,1\nz,end"', [["x", '"cut'], ["y", "1"], ["z", 'end"']]),
        ('"x,1\ny",2', [['"x', "1"], ['y"', "2"]]),
        ('"a\nb","c\nd"\nx,"one\ntwo, three"', [["a b", "c d"], ["x", "one two, three"]]),
        ('"x,3"', [['"x', '3"']]),
        ('5" end,"x, y"\n"so" called,2', [['5" end', "x, y"], ['"so" called', "2"]]),
    ],
)
def test_quotes(tmp_path, body, rows):
    assert read(tmp_path, f"a,b\n{body}\n")[1:] == rows


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("a,b\nr,x,1\ns,x,2", ["", "a", "b"]),
        ("a,b,\n1,x,1\n2,x,2", ["", "a", "b", ""]),  # padded by a spreadsheet
        ("a,b,\nr,x,1,\ns,x,2,", ["", "a", "b", ""]),
        ("a,b\n1,x,\n2,y,", ["", "a", "b"]),
        (",a,b\n1,x,1\n2,x,2", ["", "a", "b"]),
        ("a,b\nx,1,\ny,2,", ["a", "b"]),
        ("a,b\nx,1,note\nx,2,note", ["a", "b"]),  # names of rows never repeat
        ("a,b\nx,1,note\ny,2\nz,3", ["a", "b"]),
    ],
)
def test_names_of_rows_shift_the_header(tmp_path, content, names):
    assert read(tmp_path, content)[0] == names


def test_unquoted_spaces_are_ambiguous(tmp_path):
    with pytest.raises(ValueError, match=r"Line 2 .* spaces .* tabs"):
        read(tmp_path, "a b\nT cell CD3D\nB cell CD19\n")


def test_no_header(tmp_path):
    assert read(tmp_path, "c,d\n1,2\n") is None


def test_the_exact_name_comes_before_other_spellings():
    assert text.find_column(["cell_id", "cell_ID"], "cell_ID") == 1
    assert text.find_column(["x", "Cell ID"], "EntityID", "cell_id") == 1
    assert text.find_column(["x"], "y") is None
