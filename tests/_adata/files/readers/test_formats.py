import h5py
import pytest

from nsf._adata.files.readers import read_input


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.tar.gz", b"\0" * 257 + b"ustar", "an archive"),
        ("a.h5ad", b"PK\x03\x04", "an archive"),
        ("a.rds.gz", b"X\n\0\0\0\x03", "saved by R"),
        ("a.h5ad", "<!DOCTYPE html>", "a web page"),
        ("a.h5ad", "", "is empty"),
        ("counts.csv", "a,b\n1,2\n", "text, but no table"),
        ("a.h5ad", b"\x89HDF\r\n", "could not be read as an .h5ad file"),
    ],
)
def test_by_their_first_bytes(write, name, content, message):
    with pytest.raises(ValueError, match=message):
        read_input(write(name, content))


@pytest.mark.parametrize(
    ("group", "message"),
    [("geneExp", "GEF file"), ("row_attrs", "loom file"), ("matrix/barcodes", "10x matrix"), ("a", "no AnnData")],
)
def test_by_their_groups(tmp_path, group, message):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_group(group)
    with pytest.raises(ValueError, match=message):
        read_input(tmp_path / "a.h5")


def test_another_file_of_a_run_points_to_its_folder(write):
    write("cell_by_gene.csv", "cell,A\n1,5\n")
    with pytest.raises(ValueError, match="Give that folder"):
        read_input(write("cell_metadata.csv", "cell,center_x,center_y\n1,0,0\n"))
