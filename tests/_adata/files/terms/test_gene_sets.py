import pandas as pd
import pytest

from nsf._adata.files.terms import gene_sets

SETS = {"Tcell": {"NA", "MARCH1"}, "NA": {"NAN", "001"}}
PAIRS = [("Tcell", "NA"), ("Tcell", "MARCH1"), ("NA", "NaN"), ("NA", "001")]


def read(tmp_path, content, name="sets.txt"):
    (tmp_path / name).write_text(content, encoding="utf-8")
    return gene_sets.read(tmp_path / name)


@pytest.mark.parametrize("delimiter", "\t,; ")
@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize("row_names", ["shifted", "blank", "none"])
def test_tables_from_r(tmp_path, caplog, delimiter, quote, row_names):
    header = [""] * (row_names == "blank") + ["source", "target"]
    rows = [[7 * number, *pair][row_names == "none" :] for number, pair in enumerate(PAIRS, 1)]
    lines = [delimiter.join(f"{quote}{field}{quote}" for field in row) for row in [header, *rows]]
    assert read(tmp_path, "\n".join(lines)) == SETS
    assert not caplog.messages


def test_panglaodb_through_r(tmp_path):
    content = '"species" "official.gene.symbol" "cell.type"\n"Cd3d" "Mm Hs" "CD3D" "T cells"\n"x" "Hs" "CD2" "T cells"'
    assert read(tmp_path, content) == {"T cells": {"CD3D", "CD2"}}


def test_each_line_of_a_gmt_is_a_set(tmp_path):
    content = 'a\t5" end\tA\tB\n\n"c, d"\t"two\nlines"\t"D,0.5"\t\t\n'
    assert read(tmp_path, content, "x.GMT") == {"a": {"A", "B"}, "c, d": {"D"}}


@pytest.mark.parametrize("content", ['a\t"cut\tA\tB\nb\tend"\tC\n', 'a\t"cut\tE\tF"\tG\n', 'a\t"cut\tE\n'])
def test_a_stray_quote_in_a_gmt_hides_no_gene(tmp_path, content):
    with pytest.raises(ValueError, match="the set 'a' has a stray quote"):
        read(tmp_path, content, "x.gmt")


def test_terms_that_nearly_agree_are_pointed_out(tmp_path, caplog):
    assert read(tmp_path, "source,target\nGlia,A\nglia.,B\n") == {"Glia": {"A"}, "glia.": {"B"}}
    assert "'Glia' and 'glia.'" in caplog.text


def test_a_gmt_under_another_name(tmp_path):
    with pytest.raises(ValueError, match=r"end its name in \.gmt"):
        read(tmp_path, "a\t\tA\tB\n")


def test_repressed_targets_are_no_members(tmp_path, caplog):
    table = pd.DataFrame({"source": "tf", "target": list("ABCD"), "weight": [1.5, -1e-7, 0, None]})
    found = [
        gene_sets.read(table),
        gene_sets.read(table.rename(columns={"weight": "mor"})),
        gene_sets.read({"tf": dict(zip(table["target"], table["weight"], strict=True))}),
        read(tmp_path, table.to_csv(sep=";", decimal=",")),
        read(tmp_path, "tf\t\tA,1.0\tB,-0.5\tC,0\tD\n", "x.gmt"),
    ]
    assert found == [{"tf": {"A", "D"}}] * 5
    assert caplog.text.count("2 genes of 'tf' have a weight of 0 or less") == 5


def test_sets_of_one_name_stay_apart(tmp_path, caplog):
    assert read(tmp_path, "a\tone\tA\tB\na\ttwo\tB\tA\n", "x.gmt") == {"a": {"A", "B"}} and not caplog.messages
    assert read(tmp_path, "a\t\tA\na\t\tB\na (2)\t\tC\n", "x.gmt") == {"a": {"A"}, "a (3)": {"B"}, "a (2)": {"C"}}
    assert gene_sets.read({1: ["A"], "1": ["B"]}) == {"1": {"A"}, "1 (2)": {"B"}}
    assert "Several gene sets have the name 'a'" in caplog.text


def test_entrez_ids_as_floats(tmp_path):
    table = pd.DataFrame({"source": "a", "target": [100289087, None, 7]})
    assert gene_sets.read(table) == read(tmp_path, table.to_csv()) == {"a": {"100289087", "7"}}


@pytest.mark.parametrize("weight", ["(1.5)", "1.5-", "−1.5"])
def test_a_weight_that_may_be_negative_is_not_guessed(tmp_path, weight):
    with pytest.raises(ValueError, match="not a plain number"):
        read(tmp_path, f"source,target,weight\ntf,A,{weight}\n")
