import anndata as ad
import h5py
import numpy as np
import pytest
from helpers import assert_same_fit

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


def test_other_arrays_are_still_refused():
    with pytest.raises(ValueError, match="Cannot convert"):
        ad.AnnData(np.ones((2, 2)), var=np.ones(2))
