"""Writing an .h5ad file, also of an AnnData that anndata has read but would refuse to write."""

import io
import multiprocessing
import shutil
import sys
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import pandas as pd

from nsf._adata.common import frames, options, tables
from nsf._core.runtime.files import replacing


def check(adata: ad.AnnData, path: Path) -> set[str]:
    """Refuse what `write` could not write. Returns the tables that it will have to mend."""
    needed, free = tables.n_bytes(adata, with_lazy=True), shutil.disk_usage(path.resolve().parent).free
    if needed > free:
        raise OSError(f"{path} needs {needed / 1e9:,.2f} GB, and its disk has {free / 1e9:,.2f} GB. Choose another.")
    unsound = set()
    for where, value in _annotations(adata):
        if (obstacle := _obstacle(value)) and isinstance(value, pd.DataFrame):
            _mend(mended := value.copy(), where)
            obstacle = _obstacle(mended)
            unsound.add(where)
        if obstacle:
            raise ValueError(f"{where} could not be written to an .h5ad file ({obstacle}). Remove it from the input.")
    return unsound


def write(adata: ad.AnnData, path: Path, unsound: Collection[str] = ()) -> None:
    """In one step. The `unsound` tables get mended in place."""
    for where, value in _annotations(adata):
        if where in unsound:
            _mend(value, where)
    adata.uns = _without_none(adata.uns)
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


def _annotations(adata: ad.AnnData) -> Iterator[tuple[str, Any]]:
    """All that may be of an odd type or have an odd name."""
    yield from [("obs", adata.obs), ("var", adata.var)]
    slots = {"obsm": adata.obsm, "varm": adata.varm}
    if adata.raw is not None:
        yield "raw.var", adata.raw.var
        slots["raw.varm"] = adata.raw.varm
    for name, slot in slots.items():
        yield from ((f"{name}[{key!r}]", value) for key, value in slot.items() if isinstance(value, pd.DataFrame))
    yield from _leaves(adata.uns, "uns")


def _leaves(mapping: Mapping[str, Any], where: str) -> Iterator[tuple[str, Any]]:
    for key, value in mapping.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{where}[{key!r}]")
        elif value is not None:
            yield f"{where}[{key!r}]", value


def _without_none(mapping: Mapping[str, Any]) -> dict[str, Any]:
    """As anndata wrote it until 0.11. Those versions and R cannot read the null elements that it writes now."""
    kept = {key: value for key, value in mapping.items() if value is not None}
    return {key: _without_none(value) if isinstance(value, Mapping) else value for key, value in kept.items()}


def _obstacle(value: Any) -> str | None:
    """Why it does not survive a file, if it does not."""
    try:
        with (
            h5py.File(io.BytesIO(), "w") as file,
            warnings.catch_warnings(action="ignore"),
            ad.settings.override(allow_write_nullable_strings=True),
        ):
            ad.io.write_elem(file, "trial", value)
            ad.io.read_elem(file["trial"])
    except MemoryError:
        raise
    except Exception as error:  # anndata and h5py fail in many ways
        return str(error) or type(error).__name__
    return None


def _mend(frame: pd.DataFrame, where: str) -> None:
    """Rename the columns that HDF5 or anndata cannot name, and turn those of mixed types into text."""
    old, names = frames.text(frame.columns), list[str]()
    for name in old:
        wanted = {"_index": "index", "": "unnamed", ".": "unnamed"}.get(name, name)
        names.append(frames.free_name(wanted, {*names, *old.drop(name)}))
    if renamed := [f"{before!r} as {after!r}" for before, after in zip(old, names, strict=True) if before != after]:
        options.tell(f"So that {where} can be saved, nsf writes its column {', '.join(renamed)}.")
    frame.columns = pd.Index(names)
    if not isinstance(name := frame.index.name, str) or name in names or "/" in name:
        frame.index = frame.index.rename(None)
    for name in names:
        if _obstacle(frame[[name]].reset_index(drop=True)):
            frame[name] = pd.Categorical(frames.text(frame[name]).where(frame[name].notna().to_numpy()))
