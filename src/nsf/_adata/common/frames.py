"""Annotations as they come: in memory or lazy, with names as text or as bytes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from nsf._adata.common import options
from nsf._core.runtime import chunks


def loaded(value: Any) -> Any:
    """What `read_lazy` has left on disk, in memory: a table, an array, or a dictionary of them."""
    if type(value) is dict:
        return {name: loaded(item) for name, item in value.items()}
    if hasattr(type(value), "to_memory"):
        return value.to_memory()
    return value.compute() if hasattr(type(value), "compute") else value


def column(frame: Any, name: Any) -> pd.Series:
    """One column, in memory. Of several with one name, the first."""
    return loaded(frame[[name]]).iloc[:, 0]


def lookup(frame: Any, name: Any, axis: str, argument: str) -> pd.Series:
    """The column that an argument names, or an error that lists the columns."""
    by_text = dict(zip(text(frame.columns), frame.columns, strict=True))
    key = as_text(name) if np.isscalar(name) else name
    return column(frame, options.lookup(by_text, key, f"adata.{axis}", argument))


def text(names: Iterable[Any]) -> pd.Index:
    """Names as strings. Older HDF5 files and h5py itself give bytes."""
    if isinstance(names, pd.Index) and names.inferred_type == "string" and not names.hasnans:
        return names
    return pd.Index([as_text(name) for name in names], dtype=object)


def as_text(name: Any) -> str:
    """One name as a string."""
    if not isinstance(name, bytes):
        return str(name)
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("latin-1")


def hash_names(names: pd.Index) -> np.ndarray:
    """A number for each name."""
    return chunks.filled(
        np.empty(len(names), np.uint64),
        lambda rows: pd.util.hash_array(text(names[rows]).to_numpy(object), categorize=False),
    )
