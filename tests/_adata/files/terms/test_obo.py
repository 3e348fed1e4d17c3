import gzip
import logging

import pytest

from nsf._adata.files.terms import obo

TEXT = r"""format-version: 1.2
default-namespace: biological_process

[Term]
id: GO:1
name: root

[Term]
id: GO:2
name: Müller cell\, 5'-end {source="x"} ! a comment
namespace: biological_process
alt_id: GO:20
def: "Not this: [Term]! is_a: GO:3" [PMID:1]
is_a: GO:1 ! root

[Term]
id: GO:3
name: part
relationship: part_of GO:20 {source="x"} ! by its other identifier
relationship: has_part GO:4
relationship: occurs_in GO:5
relationship: part_of GO:9
intersection_of: GO:4

[Term]
id: GO:4
name: regulation
relationship: regulates GO:1
relationship: positively_regulates GO:2
relationship: negatively_regulates GO:3
is_a: GO:3

[Term]
id: GO:5
name: place
is_a: GO:1

[Term]
id: GO:6
name: obsolete twice
alt_id: GO:60
is_obsolete: true
replaced_by: GO:7

[Term]
id: GO:7
name: obsolete once
is_obsolete: true
replaced_by: GO:4
replaced_by: GO:6

[Term]
id: GO:8
name: obsolete for good
is_obsolete: true
consider: GO:2

[Term]
id: GO:9
name: activity
namespace: molecular_function
relationship: part_of GO:2

[Typedef]
id: regulates
name: regulates
is_a: other
"""


@pytest.fixture
def read(tmp_path):
    def from_content(content=TEXT, namespace=None):
        (path := tmp_path / "go.obo").write_bytes(content.encode() if isinstance(content, str) else content)
        return obo.read(path, namespace)

    return from_content


def test_only_rising_relations_within_the_namespace_are_kept(read):
    parents = read().parents
    expected = {"GO:1": [], "GO:2": ["GO:1"], "GO:3": ["GO:2"], "GO:4": ["GO:1", "GO:2", "GO:3"], "GO:5": ["GO:1"]}
    assert {term: sorted(above) for term, above in parents.items()} == expected
    assert [term for term in parents if term != "GO:5"] == ["GO:4", "GO:3", "GO:2", "GO:1"]
    assert read(namespace="molecular_function").parents == {"GO:9": []}
    assert read().names["GO:2"] == "Müller cell, 5'-end"


def test_old_identifiers_lead_to_current_terms(read):
    ontology = read()
    assert [ontology.current[f"GO:{i}"] for i in (20, 6, 60, 7, 8, 9)] == [["GO:2"], *[["GO:4"]] * 3, [], []]
    assert ontology.retired == {"GO:8"}


@pytest.mark.parametrize("line", ["", "namespace: cell\n"])
def test_a_single_namespace_needs_no_naming(read, line, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    assert read(f"[Term]\nid: CL:1\nname: cell\n{line}").names == {"CL:1": "cell"}
    assert not logging.root.handlers


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(TEXT.replace("\n", "\r\n").encode("utf-8-sig")),
        TEXT.encode("utf-16"),
        TEXT.encode("latin-1"),
        TEXT.replace("\n\n", "\n"),
        TEXT.replace("\n", " \n\n! note\n\t"),
    ],
    ids=["gzip-bom-crlf", "utf-16", "latin-1", "no-empty-lines", "more-lines"],
)
def test_files_as_people_save_them(read, content):
    assert read(content) == read()


def test_a_missing_parent_is_refused_unless_it_may_be_in_another_ontology(read):
    with pytest.raises(ValueError, match=r"does not define 1 of the parents.*GO:1.*cut short"):
        read(TEXT.replace("[Term]\nid: GO:1\n", "[Term]\nid: GO:100\n"))
    assert read(TEXT.partition("[Term]\nid: GO:9")[0]).parents == read().parents


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("name: root", "name: root\nis_a: GO:3"), "cycle, GO:. → GO:. → GO:. → GO:.*go-basic"),
        (TEXT.partition(" GO:20 {")[0], "cut short"),
        (TEXT.partition("me: part")[0], "cut short"),
        (TEXT.replace("id: GO:5\n", ""), "no id"),
        (gzip.compress(TEXT.encode())[:-20], "damaged gzip"),
        ('<?xml version="1.0"?>\n<rdf:RDF>', "not in the OBO format"),
        ("", "not an ontology in the OBO format"),
        (TEXT.replace("biological_", "other_"), "`namespace` to one of 'molecular_function', 'other_process'"),
    ],
    ids=["cycle", "cut-in-value", "cut-in-tag", "no-id", "cut-gzip", "owl", "empty", "namespace"],
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
