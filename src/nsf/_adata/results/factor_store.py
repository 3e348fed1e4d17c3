"""A zarr store for the arrays of a fit that have a value for each observation and factor. Dask arrays stand in."""

import os
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from nsf._adata.common import frames
from nsf._core.runtime import chunks, remote
from nsf._core.runtime.files import check_writable

PARAM = "factor_store"
_LONG = {"Posterior": ("mean", "variance"), "KrigingField": ("residual", "variance")}  # by their stored type


def checked_store(store: str | os.PathLike[str] | None) -> Path | None:
    """Its absolute path. Refuses before the fit what could not be written after it."""
    if store is None:
        return None
    if not isinstance(store, str | os.PathLike) or not os.fspath(store) or "://" in os.fspath(store):
        raise ValueError(f"factor_store must be the path of a new folder, such as 'factors.zarr', not {store!r}.")
    if find_spec("dask") is None:
        raise ImportError('factor_store needs Dask. Run `pip install "dask[array]"`, or leave the argument out.')
    if (path := Path(store).resolve()).exists():
        raise FileExistsError(f"{path} exists, and another fit may need it. Remove it, or choose another factor_store.")
    check_writable(path)
    from nsf._core.runtime.cluster import strangers_to

    if workers := strangers_to(path.parent):
        raise FileNotFoundError(
            f"The worker {workers[0]} does not see the same folder {path.parent} as this process. "
            "Choose a factor_store on a file system that all workers share."
        )
    return path


def moved(store: Path, factors: np.ndarray, model: dict[str, Any]) -> np.ndarray:
    """Write the factors and the long arrays of a dumped model, in which they are replaced. Returns the factors."""
    for part in ("posterior", "field"):
        arrays = model["fit"].get(part, {})
        for name in _LONG.get(arrays.get("type"), ()):
            arrays[name] = _written(store, f"{part}/{name}", arrays[name])
    return _written(store, "factors", factors)


def loaded(entry: Mapping[str, Any]) -> dict[str, Any]:
    """`uns[key]` in memory, except for what its fit has put into a store."""
    return (_spared if PARAM in entry["params"] else frames.loaded)(dict(entry))


def _spared(value: Any) -> Any:
    if type(value) is not dict:
        return frames.loaded(value)
    long = _LONG.get(str(value.get("type")), ())
    return {name: item if name in long else _spared(item) for name, item in value.items()}


def _written(store: Path, name: str, values: Any) -> np.ndarray:
    import dask.array as da
    import zarr

    cut = chunks.ROWS, values.shape[1]
    layout = {"shape": values.shape, "chunks": cut, "dtype": values.dtype}
    # zarr fills in for a file that is gone, and zeros would pass for observations without counts.
    target: Any = zarr.open_array(str(store), mode="w", path=name, fill_value=np.nan, **layout)
    if remote.is_remote(values):
        da.store(values.rechunk(cut), target, lock=False)
    else:
        target[:] = values
    return da.from_array(target, cut, name=False)
