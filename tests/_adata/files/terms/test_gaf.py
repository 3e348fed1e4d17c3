import gzip

import pytest

from nsf._adata.files.terms import gaf

REST = "\tprotein\ttaxon:9606\t20220912\tUniProt\t\t\n"
TEXT = (
    "!made by someone, at some time\n!gaf-version: 2.2\n"
    f"UniProtKB\tP1\tMBP\tinvolved_in\tGO:1\tPMID:1\tIDA\t\tP\tprotéine, basic\tOLD|OLDER{REST}"
    f"UniProtKB\tP1\tMBP\tNOT|involved_in\tGO:2\tPMID:1\tIDA\t\tP\t\tOLD|OLDER{REST}"
    f"UniProtKB\tP1\tMBP\tNOT|involved_in\tGO:1\tPMID:2\tIDA\t\tP\t\tOLD|OLDER{REST}"
    "!a comment between rows\n\n"
    f'MGI\tMGI:2\tNOT\t\tGO:3\tPMID:1\tIEA\t\tF\t5" end\t{REST}'
    f"MGI\tMGI:2\tNOT\tNOT\tGO:4\tPMID:1\tIEA\t\tF\t\t{REST}"
    f"MGI\tMGI:2\tNOT\tcontributes_to|not\tGO:5\tPMID:1\tIEA\t\tF\t\t{REST}"
)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "annotations").write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        gzip.compress(TEXT.replace("\n", "\r\n").encode("utf-8-sig")),
        TEXT.encode("utf-16"),
        TEXT.encode("latin-1"),
        TEXT.replace("\t\t\n", "\n"),
        TEXT.partition("2.2\n")[2],
        "\n".join("\t".join(f'"{field}"' for field in line.split("\t")) for line in TEXT.splitlines()),
        TEXT.replace("\t", " \t "),
    ],
    ids=["plain", "gzip-bom-crlf", "utf-16", "latin-1", "15-fields", "no-header", "quoted", "padded"],
)
def test_rows_without_not_are_read(saved, content):
    products = [
        gaf.Product("UniProtKB", "P1", "MBP", {"OLD", "OLDER"}, {"GO:1"}),
        gaf.Product("MGI", "MGI:2", "NOT", set(), {"GO:3"}),
    ]
    assert gaf.is_gaf(saved(content))
    assert gaf.read(saved(content)) == gaf.Contents(products, {"GO:1": "P", "GO:3": "F"})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT[:-30], "Line 10 .* 15 to 17 fields.*cut short"),
        (TEXT.replace("\t", ","), "Line 3 .* tabs"),
        (TEXT.replace("GO:3", "3"), "Line 8 .* the fifth like"),
        ("!gaf-version: 2.2\n", "no annotations"),
        (gzip.compress(TEXT.encode())[:-20], "damaged gzip"),
    ],
    ids=["cut", "commas", "term", "empty", "cut-gzip"],
)
def test_refusals(saved, content, message):
    with pytest.raises(ValueError, match=message):
        gaf.read(saved(content))


@pytest.mark.slow
def test_a_file_as_mgi_publishes_it(real_path):
    products = gaf.read(real_path("go/mgi_sample.gaf.gz")).products
    assert gaf.Product("MGI", "MGI:101759", "Syt4", set(), {"GO:0033604", "GO:1903861"}) in products
    assert [product.synonyms for product in products if product.symbol == "Sin3a"] == [{"Sin3", "mSin3A"}]
