"""Writing an .h5ad file, and knowing before a fit that it can be written."""

import io
import multiprocessing
import shutil
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import pandas as pd

from nsf._adata.common import frames, tables
from nsf._core.runtime.files import replacing


def prepare(adata: ad.AnnData, path: Path) -> None:
    """Refuse what `write` could not write. Only what Seurat's converter and scanpy leave is mended, in place."""
    needed, free = tables.n_bytes(adata, with_lazy=True), shutil.disk_usage(path.resolve().parent).free
    if needed > free:
        raise OSError(f"{path} needs {needed / 1e9:,.2f} GB, and its disk has {free / 1e9:,.2f} GB. Choose another.")
    adata.uns = _without_none(adata.uns)
    parts = {"obs": adata.obs, "var": adata.var} | ({} if adata.raw is None else {"raw.var": adata.raw.var})
    for frame in parts.values():
        frame.columns = frame.columns.where(frame.columns != "_index", frames.free_name("index", frame.columns))
    for slot in ("obsm", "varm"):
        found = getattr(adata, slot).items()
        parts |= {f"{slot}[{key!r}]": value for key, value in found if isinstance(value, pd.DataFrame)}
    for where, value in (parts | {"uns": dict(adata.uns)}).items():
        try:
            with h5py.File(io.BytesIO(), "w") as file, ad.settings.override(allow_write_nullable_strings=True):
                ad.io.write_elem(file, "trial", value)
                ad.io.read_elem(file["trial"])
        except Exception as error:  # anndata and h5py fail in many ways, and a note has the key
            cause = " ".join([str(error), *getattr(error, "__notes__", ())])
            raise ValueError(f"{where} could not be written as .h5ad ({cause}). Rename or remove that.") from error


def write(adata: ad.AnnData, path: Path) -> None:
    """In one step."""
    with replacing(path) as temporary, ad.settings.override(allow_write_nullable_strings=True):
        if sys.platform == "win32":  # it cannot fork
            return adata.write_h5ad(temporary)
        # When a disk fills, HDF5 crashes the process that it is in.
        writer = multiprocessing.get_context("fork").Process(target=adata.write_h5ad, args=[temporary], daemon=True)
        with warnings.catch_warnings(action="ignore"):  # about other threads, whose locks the child does not take
            writer.start()
        writer.join()
        if writer.exitcode:
            raise OSError("the writer failed, as it does when the disk or the memory is full")


def _without_none(mapping: Mapping[str, Any]) -> dict[str, Any]:
    """As anndata wrote it until 0.11. Those versions and R cannot read the null elements that it writes now."""
    kept = {key: value for key, value in mapping.items() if value is not None}
    return {key: _without_none(value) if isinstance(value, Mapping) else value for key, value in kept.items()}
