import pytest
from helpers import said

from nsf._adata.files.terms import annotations, obo

OBO = "default-namespace: biological_process\n" + "".join(f"[Term]\nid: GO:{i}\nname: t{i}\n" for i in range(1, 9))
OBO += "alt_id: GO:80\n[Term]\nid: GO:9\nname: activity\nnamespace: molecular_function\n"
OBO += "[Term]\nid: GO:10\nis_obsolete: true\nreplaced_by: GO:7\n[Term]\nid: GO:11\nis_obsolete: true\n"
ROWS = [  # database, ID, symbol, term, aspect, synonyms
    ("UniProtKB", "P1", "MBP", 1, "P", "OLD|OLDER|SHARED|MAG|77"),
    ("UniProtKB", "P2", "MBP", 2, "P", ""),
    ("MGI", "MGI:3", "Mog", 3, "P", "SHARED"),
    ("NCBIGene", "4", "dl", 4, "P", ""),
    ("NCBIGene", "5", "Dl", 5, "P", ""),
    ("UniProtKB", "P6", "MAG", 9, "F", ""),
    ("UniProtKB", "P6", "MAG", 98, "F", ""),
    ("AGI_LocusCode", "AT1G01010", "NAC1", 1, "P", ""),
    ("TAIR", "locus:9", "NAC1", 2, "P", ""),
    ("UniProtKB", "Q8", "NTL10", 3, "P", "At1g01010"),
    *(("UniProtKB", "P7", "PLP1", term, "P", "") for term in (80, 10, 11, 99)),
]


@pytest.fixture
def read(tmp_path):
    (tmp_path / "go.obo").write_text(OBO)
    lines = ("{}\t{}\t{}\t\tGO:{}\tPMID:1\tIDA\t\t{}\t\t{}\tgene\ttaxon:1\t20200101\tx\n".format(*row) for row in ROWS)
    (tmp_path / "a.gaf").write_text("".join(lines))

    def terms(genes, source=tmp_path / "a.gaf", namespace=None):
        found = annotations.read(source, obo.read(tmp_path / "go.obo", namespace), genes)
        return {gene: sorted(int(term[3:]) for term in own) for gene, own in found.terms.items()}

    return terms


@pytest.mark.parametrize(
    ("genes", "expected"),
    [
        (["MBP", "MOG", "other"], {"MBP": [1, 2], "MOG": [3]}),
        (["dl", "Dl"], {"dl": [4], "Dl": [5]}),
        (["P1", "uniprotkb:P2", "NCBIGene:4"], {"P1": [1], "uniprotkb:P2": [2], "NCBIGene:4": [4]}),
        (["MGI:3", "MGI:MGI:3"], {"MGI:3": [3], "MGI:MGI:3": [3]}),
        (["3", "4"], {"3": [3], "4": [4]}),
        (["3", "4", "77", "78"], {"4": [4]}),  # few of these are MGI's numbers
        (["AT1G01010"], {"AT1G01010": [1, 2, 3]}),
        (["P1", "Q8"], {"P1": [1, 2], "Q8": [3]}),
        (["0", "3", "4", "5"], {}),  # row numbers
        (["OLD"], {"OLD": [1, 2]}),
        (["OLD", "MBP"], {"MBP": [1, 2]}),
        (["OLD", "OLDER"], {}),
        (["SHARED"], {}),
        (["MAG"], {}),  # a symbol in its own right, though of no process
    ],
)
def test_genes_are_matched(read, genes, expected):
    assert read(genes) == expected


def test_terms_are_renewed_or_reported(read):
    assert read(["PLP1", "MAG"]) == {"PLP1": [7, 8]}
    assert read(["PLP1", "MAG"], namespace="molecular_function") == {"MAG": [9]}
    unknown, obsolete = said(read, ["PLP1", "MAG"]).splitlines()
    assert "are not in" in unknown and "out: 'GO:99'." in unknown
    assert "are obsolete in" in obsolete and "out: 'GO:11'." in obsolete


def test_guesses_are_told(read):
    assert said(read, ["MBP", "Mog"]) == ""
    assert "another species" in said(read, ["Mbp", "MOG"])
    assert "'OLD as MBP'" in said(read, ["OLD"])


def test_gene_sets_with_identifiers(read):
    sets = {"GO:1": ["a", "b"], "myelination (GO:80)": ["b"], "no identifier": ["c"]}
    assert read(["A", "b", "c"], sets) == {"A": [1], "b": [1, 8]}
    with pytest.raises(ValueError, match=r"None of the annotated terms \('NEURON'\)"):
        read(["a"], {"NEURON": ["a"]})
