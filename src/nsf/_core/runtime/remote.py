"""Long arrays [N, L] that may be Dask arrays on the workers of a cluster."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import numpy as np

from nsf._core.runtime import chunks
from nsf._core.runtime.arrays import inverted
from nsf._core.runtime.cluster import large_graphs
from nsf._core.runtime.threads import Result


def is_remote(values: Any) -> bool:
    """Whether it is a Dask array."""
    return hasattr(values, "dask")


def taken(values: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """`values[rows]`, in this process."""
    if not is_remote(values) or isinstance(rows, slice):
        return np.asarray(values[rows])
    distinct, places = np.unique(rows, return_inverse=True)
    return np.asarray(values[distinct])[places.reshape(rows.shape)]


def each(function: Callable[..., Result], *arrays: np.ndarray) -> list[Result]:
    """`function` of each of the `chunks` of the arrays' rows, where the first array is."""
    if not is_remote(arrays[0]):
        return chunks.each(partial(_at, function, arrays), len(arrays[0]))
    with large_graphs():
        return list(dask.compute(*_deferred(function, arrays), optimize_graph=False))


def mapped(function: Callable[..., np.ndarray], *arrays: np.ndarray, dtype: type) -> np.ndarray:
    """The results of `each` as an array like the first, and in its place."""
    if not is_remote(first := arrays[0]):
        return chunks.filled(np.empty_like(first, dtype), partial(_at, function, arrays), chunks.CACHED_ROWS)
    sizes = [run.stop - run.start for run in chunks.cut(len(first))]
    return _kept(stacked(_deferred(function, arrays), sizes, first.shape[1], dtype))


def stacked(parts: Sequence[Any], sizes: Sequence[int], width: int, dtype: type) -> np.ndarray:
    """The Dask array of delayed parts with so many rows each."""
    import dask.array as da

    return da.concatenate([da.from_delayed(part, (n, width), dtype) for part, n in zip(parts, sizes, strict=True) if n])


def selected(values: np.ndarray, rows: np.ndarray, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Some rows and columns in any order, where the values are."""
    if not is_remote(values):
        return chunks.filled(
            np.empty((len(rows), values[:0, columns].shape[1]), values.dtype),
            lambda run: values[rows[run]][:, columns],
            chunks.CACHED_ROWS,
        )
    # By chunks, because Dask turns an index into a list of Python's numbers.
    values = values[:, columns]
    return _kept(np.concatenate([values[rows[run]] for run in chunks.cut(len(rows))]))


def placed(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """With each of its rows moved to its place."""
    return selected(values, inverted(places.astype(np.min_scalar_type(-len(places)))))


def _at(function: Callable[..., Result], arrays: Sequence[np.ndarray], rows: slice) -> Result:
    return function(*(values[rows] for values in arrays))


def _deferred(function: Callable[..., Any], arrays: Sequence[Any]) -> list[Any]:
    def runs(values: Any) -> Any:
        if is_remote(values):
            return _in_chunks(values).to_delayed(optimize_graph=False).ravel()
        return [values[run] for run in chunks.cut(len(values))]

    return list(map(dask.delayed(function, name="nsf", pure=False, traverse=False), *map(runs, arrays)))


def _in_chunks(values: Any) -> Any:
    return values.rechunk((chunks.ROWS, -1))


def _kept(values: Any) -> np.ndarray:
    with large_graphs():
        return _in_chunks(values).persist(optimize_graph=False)
