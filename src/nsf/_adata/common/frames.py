"""Annotations as they come: in memory or lazy, with names as text or as bytes."""

from collections.abc import Collection, Iterable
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


def lookup(frame: Any, name: Any, axis: str, argument: str, *, owner: str = "adata") -> pd.Series:
    """The column that an argument names, or an error that lists the columns."""
    by_text = dict(zip(text(frame.columns), frame.columns, strict=True))
    key = as_text(name) if np.isscalar(name) else name
    return column(frame, options.lookup(by_text, key, f"{owner}.{axis}", argument))


def text(names: Iterable[Any]) -> pd.Index:
    """Names as strings. Older HDF5 files and h5py itself give bytes."""
    if isinstance(names, pd.Index) and names.inferred_type == "string" and not names.hasnans:
        return names
    return pd.Index([as_text(name) for name in names], dtype=object)


def as_text(name: Any) -> str:
    """One name as a string."""
    return str(decoded(name))


def without_zero_fraction(name: str) -> str:
    """An ID as it was before one gap made floats of its column."""
    return name[:-2] if name.endswith(".0") and name[:-2].isdigit() else name


def decoded(value: Any) -> Any:
    """Bytes as text: UTF-8 or, failing that, Latin-1, which loses none of them. Anything else as it is."""
    try:
        return value.decode() if isinstance(value, bytes) else value
    except UnicodeDecodeError:
        return value.decode("latin-1")


def free_name(name: str, taken: Collection[str]) -> str:
    """One like it that a column of an .h5ad file can have, and that is not taken."""
    return free_name(f"{name}_", taken) if (name := name.replace("/", "_")) in taken else name


def hash_names(names: pd.Index) -> np.ndarray:
    """A number for each name."""
    return chunks.filled(
        np.empty(len(names), np.uint64),
        lambda rows: pd.util.hash_array(text(names[rows]).to_numpy(object), categorize=False),
    )


def by_row(frame: Any, axis: str, choice: Any, argument: str) -> np.ndarray:
    """One value for each row of `obs` or `var`, from a column's name, a series or an array."""
    if isinstance(choice, str):
        choice = lookup(frame, choice, axis, argument)
    elif (
        isinstance(choice, pd.Series)
        and choice.index.inferred_type == "string"
        and not choice.index.equals(frame.index)
    ):
        if not (choice.index.is_unique and frame.index.isin(choice.index).all()):
            raise ValueError(f"The index of `{argument}` does not match adata.{axis}_names. Pass an array instead.")
        choice = choice.loc[frame.index]
    values, n_rows = np.asarray(choice), frame.shape[0]
    values = values[:, 0] if values.shape == (n_rows, 1) else values
    if values.shape != (n_rows,):
        raise ValueError(
            f"`{argument}` must name a column of adata.{axis}, or have one value for each of its {n_rows:,} rows, "
            f"but its shape is {values.shape}."
        )
    return values


def numbers(values: Any, where: str) -> np.ndarray:
    """As float64, with NaN for what is missing."""
    try:
        values = np.asarray(values)
        return (np.where(pd.isna(values), np.nan, values) if values.dtype == object else values).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where} must be numeric ({error}). Drop or convert what is not a number.") from error
