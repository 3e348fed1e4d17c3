"""The feature matrix of 10x Genomics, in HDF5 or as Matrix Market files."""

import re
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
from nsf._adata.files.readers import folders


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

    with folders.reading(path, "a 10x matrix"), _seekable(path) as plain, h5py.File(plain, "r") as file:
        return sc.read_10x_h5(plain, gex_only=False), dict(file.attrs)


@contextmanager
def _seekable(path: Path) -> Iterator[Path]:
    if path.suffix.lower() != ".gz":
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with text.unpacked(path) as source, (plain := Path(folder, path.stem)).open("wb") as target:
            shutil.copyfileobj(source, target)
        yield plain


def _read_mtx(path: Path) -> AnnData:
    """Unlike scanpy's reader, this takes the files packed or not, and keeps a gene named NA."""
    from scipy.io import mmread

    features = list(text.tab_rows(_beside(path, "features", "genes")))
    barcodes = [row[0] for row in text.tab_rows(_beside(path, "barcodes"))]
    with folders.reading(path, "a 10x matrix"), text.unpacked(path) as stream:
        counts = sparse.csr_matrix(mmread(stream).T, dtype=np.float32)
    if counts.shape != (len(barcodes), len(features)):
        raise ValueError(
            f"{path} has {counts.shape[0]:,} barcodes and {counts.shape[1]:,} features, but the lists beside it have "
            f"{len(barcodes):,} and {len(features):,}. Take all three files from one matrix."
        )
    var = pd.DataFrame({"gene_ids": [row[0] for row in features]}, index=[row[:2][-1] for row in features])
    if all(len(row) > 2 for row in features):
        var["feature_types"] = [row[2] for row in features]
    return AnnData(counts, obs=pd.DataFrame(index=barcodes), var=var)


def _beside(matrix: Path, *stems: str) -> Path:
    before, _, after = re.sub(r"\.mtx(\.gz)?$", "", matrix.name.lower()).rpartition("matrix")
    present = {path.name.lower().removesuffix(".gz"): path for path in folders.entries(matrix.parent)}
    for stem in stems:
        if (name := f"{before}{stem}{after}.tsv") in present:
            return present[name]
    raise FileNotFoundError(f"{matrix.parent} has {matrix.name} but not its {stems[0]}.tsv.gz. Copy it there.")
