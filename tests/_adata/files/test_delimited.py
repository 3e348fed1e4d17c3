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
        (r'"say \"so\"",1', [['say "so"', "1"]]),
        (r'x,"C:\"', [["x", "C:\\"]]),
        ('"two\nlines",1\nx,"three\n\nlines"', [["two\nlines", "1"], ["x", "three\n\nlines"]]),
        ('5" end,"x, y"', [['5" end', "x, y"]]),
    ],
)
def test_quotes(tmp_path, body, rows):
    assert read(tmp_path, f"a,b\n{body}\n")[1:] == rows


@pytest.mark.parametrize("body", ['x,"cut\ny,1\nz,end"', '"x,1\ny",2', 'x,"cut\ny,1'])
def test_quotes_that_do_not_pair_up_are_refused(tmp_path, body):
    with pytest.raises(ValueError, match=r"table\.txt (has quotes that do not pair up|may have a quote)"):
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
    monkeypatch.setattr(delimited, "ENTRIES_PER_BLOCK", 9)
    with pytest.raises(ValueError, match=r"more fields|too many fields"):
        read(tmp_path, "a,b\n" + "".join(f"1,2{surplus * (at == line)}\n" for at in range(2, 14)))


@pytest.mark.parametrize("empty", ["", ",,,", "\t", "\xa0", '"","","",""', "NA,NA,NA,NA", '"7",NA,NA,NA', "7,,,"])
def test_empty_rows_are_skipped_however_many(tmp_path, empty):
    for n in [*range(1, 20), 950]:
        content = "a,b,c,d\n" + f"{empty}\n" * n + "x,1,,\ny,2,,\n" + empty
        assert read(tmp_path, content)[1:] == [["x", "1", "", ""], ["y", "2", "", ""]]


def test_late_rows_may_end_in_more_delimiters(tmp_path):
    assert read(tmp_path, "a,b\n" + "x,1\n" * 3000 + "y,2,,,\nz,3,,")[-2:] == [["y", "2"], ["z", "3"]]


@pytest.mark.parametrize(("surplus", "fault"), [(",5", "more fields"), (",5,6", "too many fields")])
def test_a_message_counts_titles_and_empty_rows_as_lines(tmp_path, surplus, fault):
    with pytest.raises(ValueError, match=f"Line 3005 of .* {fault}"):
        read(tmp_path, "Title\na,b\n\n,\n" + "x,1\n" * 3000 + f"y,2{surplus}\n")


def test_a_name_such_as_total_is_no_row_of_totals(tmp_path):
    assert read(tmp_path, "a,b\nT,CD2\nTotal,CD4\n")[1:] == [["T", "CD2"], ["Total", "CD4"]]


@pytest.mark.parametrize("content", ["a\tb\t\n2\tx\t1\n5\ty\t2\n", "a\tb\tnote\n2\tx\t1\t\n5\ty\t2\t\n"])
def test_what_may_be_the_row_numbers_of_a_subset_is_refused(tmp_path, content):
    with pytest.raises(ValueError, match="R's row numbers"):
        read(tmp_path, content)


def test_a_copy_that_ends_in_nul_bytes_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"table\.txt has NUL bytes"):
        read(tmp_path, "a,b\nx,1\n" + "\0" * 50)


def test_a_gap_between_spaces_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"Line 3 .* gap"):
        read(tmp_path, "a b c\nx 1 2\ny  2\n")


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
