"""A zarr store for the arrays of a fit that have a value for each observation and factor. Dask arrays stand in.

They read a private folder beside the store, whose files the store shares by hard links. So the fit outlives whatever
is done to the store: `write_zarr` to its path, above all, removes it before it reads the factors.
"""

import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import zarr

from nsf._adata.common import frames
from nsf._core.runtime import chunks, remote
from nsf._core.runtime.cluster import strangers_to
from nsf._core.runtime.files import check_writable

PARAM = "factor_store"
_LONG = {"Posterior": ("mean", "variance"), "KrigingField": ("residual", "variance")}  # by their stored type


def checked_store(store: str | os.PathLike[str] | None) -> Path | None:
    """Its absolute path. Refuses before the fit what could not be written after it."""
    if store is None:
        return None
    if not isinstance(store, str | os.PathLike) or not os.fspath(store) or "://" in os.fspath(store):
        raise ValueError(f"factor_store must be the path of a new folder, such as 'factors.zarr', not {store!r}.")
    if (path := Path(store).resolve()).exists():
        raise FileExistsError(f"{path} exists, and another fit may need it. Remove it, or choose another factor_store.")
    for outer in path.parents:
        if outer.suffix == ".zarr" or any((outer / mark).exists() for mark in ("zarr.json", ".zgroup")):
            raise ValueError(f"Saving to {outer} would remove a factor_store inside it. Choose a folder beside it.")
    check_writable(path)
    if workers := strangers_to(path.parent):
        raise FileNotFoundError(
            f"The worker {workers[0]} does not see the same folder {path.parent} as this process. "
            "Choose a factor_store on a file system that all workers share."
        )
    return path


def moved(store: Path, factors: np.ndarray, model: dict[str, Any]) -> tuple[np.ndarray, Path]:
    """Write the factors and the long arrays of a dumped model, in which they are replaced.

    Returns the factors, and the files to `publish`. Those go once no array needs them, or when Python ends.
    """
    folder = TemporaryDirectory(prefix=f"{store.name[:100]}.in-use-", dir=store.parent, ignore_cleanup_errors=True)
    try:
        for part in ("posterior", "field"):
            arrays = model["fit"].get(part, {})
            for name in _LONG.get(arrays.get("type"), ()):
                arrays[name] = _written(folder, store, f"{part}/{name}", arrays[name])
        return _written(folder, store, "factors", factors), Path(folder.name, "data")
    except BaseException:
        folder.cleanup()
        raise


def publish(files: Path, store: Path) -> None:
    """The store appears whole or not at all."""

    def link(source: str, target: str) -> None:
        try:
            os.link(source, target)
        except OSError:  # a file system without hard links
            shutil.copy(source, target)

    shutil.copytree(files, links := files.with_name("links"), copy_function=link)
    links.rename(store)


def loaded(entry: Mapping[str, Any]) -> dict[str, Any]:
    """`uns[key]` in memory, except for what its fit has put into a store."""
    return (_spared if PARAM in entry.get("params", ()) else frames.loaded)(dict(entry))


def _spared(value: Any) -> Any:
    if type(value) is not dict:
        return frames.loaded(value)
    long = _LONG.get(str(value.get("type")), ())
    return {name: item if name in long else _spared(item) for name, item in value.items()}


@dataclass(frozen=True)
class _Array:
    """What Dask reads. zarr fills in for a file that is gone, and this refuses."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    folder: Path
    store: Path
    owner: Any = field(default=None, compare=False)  # keeps the folder, in the process that made it

    ndim = 2

    def __reduce__(self) -> tuple[Any, ...]:
        return _Array, (self.name, self.shape, self.dtype, self.folder, self.store)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Array":
        return self

    def __getitem__(self, index: Any) -> np.ndarray:
        for place in (self.folder / "data", self.store):  # a pickle outlives the folder
            with suppress(OSError, ValueError, RuntimeError):
                array = zarr.open_array(str(place), mode="r", path=self.name)
                if array.attrs.get("fit") == self.folder.name and not np.isnan(values := array[index]).any():
                    return np.asarray(values)
        raise OSError(
            f"The factor_store {self.store} is gone, incomplete or another fit's, and so is its twin {self.folder}. "
            "Put it back, or fit again."
        )


def _written(folder: TemporaryDirectory[str], store: Path, name: str, values: Any) -> np.ndarray:
    import dask.array as da

    cut, path = (chunks.ROWS, values.shape[1]), Path(folder.name)
    layout = {"shape": values.shape, "chunks": cut, "dtype": values.dtype, "attributes": {"fit": path.name}}
    # Zeros for a lost file would pass for observations without counts.
    target: Any = zarr.open_array(str(path / "data"), mode="w", path=name, fill_value=np.nan, **layout)
    if remote.is_remote(values):
        da.store(values, target, lock=False)  # no two of its chunks share a file
    else:
        target[:] = values
    array = _Array(name, values.shape, values.dtype, path, store, folder)
    return da.from_array(array, cut, name=False, fancy=False, meta=np.empty((0, 0), values.dtype))
