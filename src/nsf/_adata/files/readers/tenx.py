"""The feature matrix of 10x Genomics, in HDF5 or as Matrix Market files."""

import io
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from nsf._adata.common import frames
from nsf._adata.files import text
from nsf._adata.files.readers import folders, join, lists, stores

_RENAMED = {"id": "gene_ids", "feature_type": "feature_types"}  # as in scanpy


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
    with folders.reading(path, "a 10x matrix"), text.seekable(path) as plain, h5py.File(plain, "r") as file:
        stores.check_claims(file, path)
        (group,) = [file["matrix"]] if "matrix" in file else file.values()  # the first format names it by the genome
        return _read_h5(group), dict(file.attrs)


def _read_h5(group: h5py.Group) -> AnnData:
    """Unlike scanpy's reader, this takes the floats that R and MATLAB write for indices, and checks those."""
    indices, indptr, shape = (group[name][()] for name in ("indices", "indptr", "shape"))
    if any(values.dtype.kind == "f" and (values % 1).any() for values in (indices, indptr)):
        raise ValueError("its indices are not whole numbers")
    counts = sparse.csr_matrix((group["data"][()], indices, indptr), tuple(map(int, shape[::-1])), np.float32)
    counts.check_format()
    features = dict(group.get("features") or {"id": group["genes"], "name": group["gene_names"]})
    columns = {new: features.pop(old) for old, new in _RENAMED.items() if old in features} | features
    var = {name: frames.text(each[()]) for name, each in columns.items() if name[0] != "_" and hasattr(each, "dtype")}
    names = var.pop("name")
    return AnnData(counts, pd.DataFrame(index=frames.text(group["barcodes"][()])), pd.DataFrame(var).set_axis(names))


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
    return AnnData(counts, obs=pd.DataFrame(index=join.as_ids(barcodes.iloc[:, 0]).to_numpy()), var=var)
