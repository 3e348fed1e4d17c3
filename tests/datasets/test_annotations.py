import hashlib

import pytest

import nsf
from nsf.datasets import _annotations

TABLE, TEXT = "markers/PanglaoDB_markers_27_Mar_2020.tsv", "official gene symbol\tcell type\nMOG\tOligodendrocytes\n"


@pytest.fixture
def markers(server, monkeypatch):
    server.path(TABLE).write_text(TEXT)
    monkeypatch.setattr(_annotations, "_MARKERS", server.checksum(TABLE))
    return server.path(TABLE)


def test_a_file_is_downloaded_once(server, markers, cache):
    assert nsf.datasets.panglaodb() == nsf.datasets.panglaodb() == cache / "panglaodb_markers.tsv"
    assert nsf.datasets.panglaodb().read_text() == TEXT
    assert server.asked == [f"/{TABLE}"]


def test_a_damaged_file_in_the_cache_is_replaced(markers):
    nsf.datasets.panglaodb().write_text(TEXT[:20])
    assert nsf.datasets.panglaodb().read_text() == TEXT


def test_another_file_is_refused_and_not_kept(markers, cache):
    markers.write_text("<html>Log in to use this network</html>")
    with pytest.raises(OSError, match=f"{TABLE} did not give the expected file"):
        nsf.datasets.panglaodb()
    assert list(cache.iterdir()) == []


def test_a_failed_download_says_where_to_save_the_file(markers, cache):
    markers.unlink()
    with pytest.raises(OSError, match=f"Could not download .*{TABLE}") as caught:
        nsf.datasets.panglaodb()
    assert f"save it yourself as {cache / 'panglaodb_markers.tsv'}" in str(caught.value)
    (cache / "panglaodb_markers.tsv").write_text(TEXT)
    assert nsf.datasets.panglaodb().read_text() == TEXT


def test_the_annotations_come_before_the_ontology(server, monkeypatch):
    for checksum, name in {"_GAF": "annotations/gaf/HUMAN-uniprot.gaf.gz", "_OBO": "ontology/go-basic.obo"}.items():
        server.path(f"go/{name}").write_text(checksum)
        monkeypatch.setattr(_annotations, checksum, server.checksum(f"go/{name}"))
    paths = nsf.datasets.gene_ontology()
    assert [(path.read_text(), path.suffixes) for path in paths] == [("_GAF", [".gaf", ".gz"]), ("_OBO", [".obo"])]


def test_the_data_folder_wins_unless_its_name_is_empty(server, markers, tmp_path, monkeypatch):
    paths = [tmp_path / name for name in ("go/human_bp.gaf.gz", "go/go_bp.obo.gz", "panglaodb_markers.tsv")]
    (tmp_path / "go").mkdir()
    for path in paths:
        path.touch()
    monkeypatch.setenv("NSF_DATA", str(tmp_path))
    assert [*nsf.datasets.gene_ontology(), nsf.datasets.panglaodb()] == paths and server.asked == []
    monkeypatch.setenv("NSF_DATA", "")
    assert nsf.datasets.panglaodb().read_text() == TEXT


@pytest.mark.parametrize("name", ["gene_ontology", "panglaodb", "visium_dlpfc", "xenium_brain"])
def test_nothing_is_downloaded_while_a_data_folder_is_named(name, server, tmp_path, monkeypatch):
    monkeypatch.setenv("NSF_DATA", str(tmp_path / "absent"))
    with pytest.raises(FileNotFoundError, match="which NSF_DATA names") as caught:
        getattr(nsf.datasets, name)()
    assert "which NSF_DATA names" in str(caught.value)  # .ci/run_examples.py knows it by these words
    assert server.asked == []


@pytest.mark.slow
def test_the_checksum_of_the_markers_is_that_of_the_public_table(real_path):
    digest = hashlib.sha256(real_path("panglaodb_markers.tsv").read_bytes()).hexdigest()
    assert f"sha256:{digest}" == _annotations._MARKERS
