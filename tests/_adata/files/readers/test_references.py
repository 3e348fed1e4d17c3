"""A reference's file gives what the object gives, and its matrices stay on disk."""

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
import scipy.sparse as sp
from helpers import with_reference

from nsf._adata.files.readers import references
from nsf._adata.inputs import reference as reader

SLIDE, CELLS = with_reference(side=6)
MEANS = CELLS.to_df().astype(float).groupby(CELLS.obs["cell_type"].astype(str)).mean().T.rename_axis(columns=None)


def assert_same(path, reference):
    found, expected = (
        reader.read(each, SLIDE, "cell_type", None, 10, check_values=True)
        for each in (references.read(path), reference)
    )
    assert list(found.names) == list(expected.names)
    np.testing.assert_allclose(found.atlas.cells.toarray(), expected.atlas.cells.toarray())


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
@pytest.mark.parametrize("convert", [sp.csr_matrix, sp.csc_matrix, sp.csr_matrix.toarray])
@pytest.mark.parametrize("place", ["layer", "raw"])
def test_the_matrices_stay_on_disk(suffix, convert, place, tmp_path):
    cells, counts = ad.AnnData(convert(CELLS.X.log1p()), CELLS.obs, CELLS.var), convert(CELLS.X)
    if place == "raw":
        cells.raw = ad.AnnData(counts, var=CELLS.var)
    else:
        cells.layers["counts"] = counts
    getattr(cells, f"write_{suffix}")(path := tmp_path / f"cells.{suffix}")
    found = references.read(path)
    for matrix in (found.X, found.raw.X if place == "raw" else found.layers["counts"]):
        assert not (sp.issparse(matrix) or isinstance(matrix, np.ndarray))
    assert_same(path, CELLS)


def test_aggregated_means_in_a_file(tmp_path):
    sc.get.aggregate(CELLS, "cell_type", "mean").write_h5ad(tmp_path / "means.h5ad")
    assert_same(tmp_path / "means.h5ad", MEANS)


@pytest.mark.parametrize("names", [["T cell", "B, naive", "L2/3", "4", "NK"], list("10234")])
@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("plain.csv", lambda table, path: table.to_csv(path)),
        ("german.csv", lambda table, path: table.to_csv(path, sep=";", decimal=",", index_label="gene")),
        ("fractions.csv", lambda table, path: table.to_csv(path, sep=";", decimal=",", float_format="%.12f")),
        ("write.table.txt", lambda table, path: table.to_csv(path, sep="\t", index_label=False)),
        ("numbered.tsv.gz", lambda table, path: table.reset_index(names="gene").to_csv(path, sep="\t")),
        ("ids.csv", lambda table, path: table.assign(symbol=table.index).rename(index="ID{}".format).to_csv(path)),
        ("transposed.csv", lambda table, path: table.T.to_csv(path)),
        ("both.csv", lambda table, path: table.T.reset_index(names="cell_type").to_csv(path)),
    ],
)
def test_a_table_however_it_was_saved(names, name, write, tmp_path):
    write(table := MEANS.set_axis(names, axis=1), tmp_path / name)
    assert_same(tmp_path / name, table)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("means.csv", "gene,A,B\nx,1,2\ny,3,oops\nz,1,2\n", r"Line 3 of .*'oops' for B"),
        ("means.csv", "x,1.5,2\ny,3,4.5\n", "has no header"),
        ("means.csv", "gene,A,B\n,-,-\nx,1.5,2\ny,3,4.5\n", r"Line 2 of .*'-' for A"),
        ("cells.h5ad", "<html>", "a web page"),
    ],
)
def test_a_bad_file_is_named(name, content, message, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        references.read(tmp_path / name)
