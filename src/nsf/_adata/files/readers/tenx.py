"""The feature matrix of 10x Genomics, in HDF5 or as Matrix Market files."""

import io
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from nsf._adata.files import text
from nsf._adata.files.readers import folders, identifiers, lists, stores


def find(folder: Path, stem: str) -> list[Path]:
    """The matrices of this name: HDF5 files, then folders of Matrix Market files."""
    return folders.find(folder, stem, "h5") + [path for path in folders.find_folders(folder, stem) if find_loose(path)]


def find_loose(folder: Path) -> list[Path]:
    """Matrix Market files that lie in the folder itself, as GEO has them."""
    return folders.find(folder, "matrix", "mtx")


def read(path: Path) -> tuple[AnnData, dict[str, Any]]:
    """Features of every type, and what the file says about the run."""
    if path.is_dir() or ".mtx" in path.name.lower():
        return _read_mtx(find_loose(path)[0] if path.is_dir() else path), {}

    import scanpy as sc

    with folders.reading(path, "a 10x matrix"), text.seekable(path) as plain, _with_integers(plain) as mended:
        adata = sc.read_10x_h5(mended, gex_only=False)
        adata.X.check_format()
        with h5py.File(plain, "r") as file:
            return adata, dict(file.attrs)


@contextmanager
def _with_integers(path: Path) -> Iterator[Path]:
    """The file or, if R or MATLAB has stored its shape and indices as floats, a copy in which they are integers."""
    with h5py.File(path, "r") as file:
        stores.check_claims(file, path)
        names = [f"{group}/{name}" for group in file for name in ("shape", "indices", "indptr")]
        floats = [name for name in names if name in file and file[name].dtype.kind == "f"]
    if not floats:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(copy := shutil.copyfile(path, Path(folder, path.name)), "r+") as file:
            for name in floats:
                if ((values := file.pop(name)[()]) % 1).any():
                    raise ValueError(f"its {name} are not whole numbers")
                file[name] = values.astype(np.int64)
        yield copy


def _read_mtx(path: Path) -> AnnData:
    """Unlike scanpy's reader, this takes the files packed or not, and keeps a gene named NA."""
    from scipy.io import mminfo, mmread

    beside, content = (lists.find(path, "features", "genes"), lists.find(path, "barcodes")), text.content(path)
    with folders.reading(path, "a 10x matrix"):
        n_features, n_barcodes, n_entries, *_ = mminfo(io.BytesIO(content))
        if n_entries > len(content):  # scipy would make room for them first
            raise ValueError(f"its header claims {n_entries:,} entries, and it has {len(content):,} bytes")
    features, barcodes = lists.read(beside[0], n_features), lists.read(beside[1], n_barcodes)
    if (n_barcodes, n_features) != (len(barcodes), len(features)):
        raise ValueError(
            f"{path} has {n_barcodes:,} barcodes and {n_features:,} features, but {beside[1].name} and "
            f"{beside[0].name} have {len(barcodes):,} and {len(features):,}. Take all three files from one matrix."
        )
    with folders.reading(path, "a 10x matrix"):
        counts = sparse.csr_matrix(mmread(io.BytesIO(content)).T, dtype=np.float32)
    ids, *others = features.map(str.strip).to_numpy().T
    var = pd.DataFrame({"gene_ids": ids}, index=others[0] if others else ids)
    if len(others) > 1 and all(others[1]):
        var["feature_types"] = others[1]
    return AnnData(counts, obs=pd.DataFrame(index=identifiers.as_ids(barcodes.iloc[:, 0]).to_numpy()), var=var)
