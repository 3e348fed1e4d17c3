import anndata as ad
import h5py
import numpy as np
import pytest
from helpers import assert_same_fit
from scipy import sparse

import nsf
from nsf._cli import main


def test_a_seurat_conversion_with_its_counts_in_raw(adata, fitted, tmp_path):
    adata.raw = adata[:, ::-1].copy()
    adata.X = np.log1p(adata.X)
    adata.write_h5ad(path := tmp_path / "a.h5ad")
    with h5py.File(path, "r+") as file:
        del file["raw/var"]
        file["raw/var"] = np.array([(name, 0.5) for name in adata.raw.var_names], [("_index", "S12"), ("mean", "f8")])
    assert main(["fit", str(path), "-o", str(path), "-n", "7", "--n-spatial", "4", "-q"]) == 0
    written = ad.read_h5ad(path)
    assert_same_fit(written, fitted, rtol=0)
    assert written.raw.var.to_dict("list") == {"index": list(adata.raw.var_names), "mean": [0.5] * 120}


@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
def test_an_index_outside_the_matrix_is_refused(adata, tmp_path, name):
    adata.layers["umi"] = sparse.csc_matrix(adata.X)
    adata.layers["umi"].indices[5] = 10**9
    (adata.write_zarr if name == "a.zarr" else adata.write_h5ad)(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name} could not be read"):
        nsf.read(tmp_path / name)


def test_a_shape_that_the_file_only_claims(adata, tmp_path):
    adata.write_h5ad(path := tmp_path / "a.h5ad")
    with h5py.File(path, "r+") as file:
        file.create_dataset("layers/huge", (10**7, 10**6), "f4", chunks=(10, 10))
    with pytest.raises(MemoryError, match=r"a\.h5ad would need about 40,000"):
        nsf.read(path)
