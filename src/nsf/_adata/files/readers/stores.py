"""Saved AnnData and SpatialData objects."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import anndata as ad
import h5py
import pandas as pd
import zarr
from scipy import sparse

from nsf._adata.common import frames, tables
from nsf._adata.files import text
from nsf._adata.files.readers import folders


def read_h5ad(path: Path) -> ad.AnnData:
    """An .h5ad file, under any name, packed or not."""
    with folders.reading(path, "an .h5ad file"), text.seekable(path) as plain, h5py.File(plain, "r") as file:
        check_claims(file, path)
        return _sound(_from_seurat(file) if isinstance(file.get("raw/var"), h5py.Dataset) else ad.read_h5ad(plain))


def _sound(adata: ad.AnnData) -> ad.AnnData:
    """An index that points outside its matrix would crash Python."""
    for matrix in filter(sparse.issparse, [adata.X, *adata.layers.values(), getattr(adata.raw, "X", None)]):
        matrix.check_format()
    return adata


def check_claims(file: h5py.File, path: Path) -> None:
    """Refuse arrays that would not fit in memory. A file of a few bytes can claim any shape."""
    sizes: list[int] = []
    file.visititems(lambda _, item: sizes.append(item.nbytes if isinstance(item, h5py.Dataset) else 0))
    text.require_memory(path, sum(sizes))


def _from_seurat(file: h5py.File) -> ad.AnnData:
    """Its converter writes `raw/var` as a record array, which anndata refuses. So anndata reads links to the rest."""
    with TemporaryDirectory() as folder:
        with h5py.File(links := Path(folder, "links.h5ad"), "w") as rest:
            for name in file.keys() - {"raw"}:
                rest[name] = h5py.ExternalLink(Path(file.filename).resolve(), name)
        adata = ad.read_h5ad(links)
    var = pd.DataFrame(file["raw/var"][()]).map(frames.decoded).rename(index=str)
    adata.raw = ad.AnnData(ad.io.read_elem(file["raw/X"]), var=var)
    return adata


def is_zarr(path: Path) -> bool:
    """Whether this is a zarr store of version 2 or 3."""
    return (path / ".zgroup").is_file() or (path / "zarr.json").is_file()


def read_zarr(path: Path) -> tables.Data:
    """An AnnData, or the tables of a SpatialData with the elements that can place their rows."""
    if (path / "obs").is_dir() and (path / "var").is_dir():
        with folders.reading(path, "an AnnData store"):
            members = zarr.open_group(path, mode="r").members(max_depth=None)
            text.require_memory(path, sum(getattr(member, "nbytes", 0) for _, member in members))
            return _sound(ad.read_zarr(path))
    if not (path / "tables").is_dir():
        raise ValueError(f"{path} is a zarr store with no table of counts. Give an AnnData, or a SpatialData with one.")

    import spatialdata

    with folders.reading(path, "a SpatialData store"):
        groups = zarr.open_group(path / "tables", mode="r").groups()
        stored: list[Any] = [table.attrs.get("region") for _, table in groups]
        regions = [name for names in stored for name in ([names] if isinstance(names, str) else names or [])]
        # Points are mostly transcripts, by the hundred million.
        points = ["points"] if any((path / "points" / region).is_dir() for region in regions) else []
        return spatialdata.read_zarr(path, selection=("tables", "shapes", "labels", *points))
