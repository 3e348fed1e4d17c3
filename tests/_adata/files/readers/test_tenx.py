import h5py
import pytest

from nsf._adata.files.readers import tenx

pytestmark = pytest.mark.filterwarnings("ignore:The default value for `spmatrix`")  # as `read_input` does


def assert_whole(adata):
    assert adata.to_df().to_dict("index") == {"1": {"G1": 1, "NA": 0, "G3": 10}, "7": {"G1": 2, "NA": 0, "G3": 20}}
    assert list(adata.var["gene_ids"]) == ["E0", "E1", "E2"]


def test_integers_that_are_stored_as_floats(write_matrix):
    path = write_matrix("a.h5", ["1", "7"])
    with h5py.File(path, "r+") as file:
        for name in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{name}"] = file.pop(f"matrix/{name}")[()].astype(float)
    before = path.read_bytes()
    assert_whole(tenx.read(path)[0])
    assert path.read_bytes() == before
    with h5py.File(path, "r+") as file:
        file["matrix/indices"][0] = 0.5
    with pytest.raises(ValueError, match="indices are not whole numbers"):
        tenx.read(path)


@pytest.mark.parametrize("name", ["GSM1_features.txt", "GSM1_genes.tsv.gz", "GSE7_features.tsv.gz", "features.tsv"])
def test_lists_under_other_names(tmp_path, write_matrix, caplog, name):
    path, _ = write_matrix("GSM1_{}", ["1", "7"]), write_matrix("GSM2_{}", ["8", "9"], ("other", "Gene Expression"))
    (tmp_path / "GSM1_features.tsv").rename(tmp_path / name)
    assert_whole(tenx.read(path)[0])
    assert (name in caplog.text) == (not name.startswith("GSM1"))


def test_another_matrixs_list_is_not_taken(tmp_path, write_matrix):
    path, _ = write_matrix("GSM1_{}", ["1", "7"]), write_matrix("GSM2_{}", ["8", "9"])
    (tmp_path / "GSM1_barcodes.tsv").unlink()
    with pytest.raises(FileNotFoundError, match=r"It has 'GSM2_barcodes\.tsv'"):
        tenx.read(path)


@pytest.mark.parametrize(
    ("barcodes", "features"),
    [
        ("0\t1\n1\t7\n", "0\tE0\tG1\n1\tE1\tNA\n2\tE2\tG3\n"),
        (",0\n0,1\n1,7\n", ",0,1\n0,E0,G1\n1,E1,NA\n2,E2,G3\n"),
        ('"x"\n"1" "1"\n"2" "7"\n', '"V1" "V2"\n"1" "E0" "G1"\n"2" "E1" "NA"\n"3" "E2" "G3"\n'),
        ("barcode\n1\n7\n", "gene_id\tsymbol\nE0\tG1\nE1\tNA\nE2\tG3\n"),
    ],
)
def test_lists_saved_by_pandas_or_r(write, write_matrix, barcodes, features):
    path = write_matrix("{}", ["1", "7"])
    write("barcodes.tsv", barcodes)
    write("features.tsv", features)
    assert_whole(tenx.read(path)[0])


@pytest.mark.parametrize(("sizes", "message"), [("3 2 1000000000000", "claims"), ("3 1000000000000 1", "barcodes and")])
def test_a_header_that_claims_too_much(write, write_matrix, sizes, message):
    path = write_matrix("{}", ["1", "7"])
    write("matrix.mtx", f"%%MatrixMarket matrix coordinate integer general\n{sizes}\n1 1 1\n")
    with pytest.raises(ValueError, match=rf"matrix\.mtx .*{message}"):
        tenx.read(path)


def test_hdf5_that_claims_too_much_or_points_outside_itself(write_matrix):
    path = write_matrix("a.h5", ["1", "7"])
    with h5py.File(path, "r+") as file:
        file["matrix/indices"][0] = 10**9
    with pytest.raises(ValueError, match=r"a\.h5 could not be read"):
        tenx.read(path)
    with h5py.File(path, "r+") as file:
        del file["matrix/data"]
        file.create_dataset("matrix/data", 10**13, "i4", chunks=1024)
    with pytest.raises(MemoryError, match=r"a\.h5 would need about 40,000"):
        tenx.read(path)
