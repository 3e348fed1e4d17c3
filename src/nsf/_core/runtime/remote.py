"""Long arrays [N, L] that may be Dask arrays on the workers of a cluster."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from operator import getitem
from typing import Any

import numpy as np

from nsf._core.runtime import chunks, tasks
from nsf._core.runtime.arrays import inverted, ranks
from nsf._core.runtime.cluster import large_graphs
from nsf._core.runtime.tasks import Call, Held
from nsf._core.runtime.threads import Result

_TASK_ENTRIES = 2**24  # Dask's own chunks are as large


def is_remote(values: Any) -> bool:
    """Whether it is a Dask array."""
    return hasattr(values, "dask")


def taken(values: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """`values[rows]`, in this process."""
    if not is_remote(values) or isinstance(rows, slice) or not rows.size:
        return np.asarray(values[rows])
    (found,) = tasks.computed(_gathered(*_chunks(values), [rows], values.shape[1]), [slice(1)])
    return found


def each(function: Callable[..., Result], *arrays: np.ndarray) -> list[Result]:
    """`function` of each short run of the arrays' rows, where the first array is."""
    first, work = arrays[0], partial(_by_runs, function)
    if not is_remote(first):
        return list(chain(*chunks.each(partial(_at, work, arrays), len(first))))
    return list(chain(*tasks.computed(_calls(work, arrays), _runs(_sizes(len(first)), first.shape[1]))))


def in_sets(
    function: Callable[..., Result], arrays: Sequence[np.ndarray], sets: Sequence[np.ndarray], *more: Sequence[Any]
) -> list[Result]:
    """`function` of the arrays at each set of ascending rows and of an item of each of `more`, where they are."""
    if not is_remote(first := arrays[0]):
        whole = zip([slice(None)] if len(sets[0]) == len(first) else sets, *more, strict=True)
        return [function(*(values[rows] for values in arrays), *own) for rows, *own in whole]
    parts = [_gathered(*_chunks(values), sets, first.shape[1]) for values in arrays]
    calls = [Call(function, *own) for own in zip(*parts, *more, strict=True)]
    return tasks.computed(calls, _runs(list(map(len, sets)), first.shape[1]))


def mapped(function: Callable[..., np.ndarray], *arrays: np.ndarray, dtype: type) -> np.ndarray:
    """The rows that a function makes of theirs, as an array like the first, and in its place."""
    if not is_remote(first := arrays[0]):
        return chunks.filled(np.empty_like(first, dtype), partial(_at, function, arrays), chunks.CACHED_ROWS)
    return _array(_calls(function, arrays), (len(first), first.shape[1]), dtype)


def selected(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Some rows of a Dask array, in any order."""
    return _array(_gathered(*_chunks(values), _cut(rows), width := values.shape[1]), (len(rows), width), values.dtype)


def placed(parts: Sequence[Any], places: Sequence[np.ndarray], width: int) -> np.ndarray:
    """The float32 Dask array that has the rows of each part, which is a `Call`, at their places."""
    edges = np.cumsum([0, *map(len, places)])
    rows = inverted(np.concatenate(places, dtype=np.min_scalar_type(-edges[-1] - 1)))
    return _array(_gathered(parts, edges, _cut(rows), width), (len(rows), width), np.float32)


def _at(function: Callable[..., Result], arrays: Sequence[np.ndarray], rows: slice) -> Result:
    return function(*(values[rows] for values in arrays))


def _by_runs(function: Callable[..., Result], *arrays: np.ndarray) -> list[Result]:
    return [_at(function, arrays, run) for run in chunks.cut(len(arrays[0]), chunks.CACHED_ROWS)]


def _cut(values: np.ndarray) -> list[np.ndarray]:
    return [values[run] for run in chunks.cut(len(values))]


def _sizes(n_rows: int) -> list[int]:
    return [run.stop - run.start for run in chunks.cut(n_rows)]


def _runs(sizes: Sequence[int], width: int) -> list[slice]:
    return tasks.runs(sizes, _TASK_ENTRIES / max(width, 1))


def _chunks(values: Any) -> tuple[list[Held], np.ndarray]:
    """Dask's, of whole rows, and their edges."""
    values = values.rechunk({1: -1})
    return list(map(Held, values.to_delayed(optimize_graph=False).ravel())), np.cumsum([0, *values.chunks[0]])


def _calls(function: Callable[..., Any], arrays: Sequence[np.ndarray]) -> list[Call]:
    def parts(values: np.ndarray) -> list[Any]:
        if not is_remote(values):
            return _cut(values)
        held, edges = _chunks(values)

        def part(run: slice) -> Call:
            own = np.flatnonzero((edges[1:] >= min(run.start + 1, run.stop)) & (edges[:-1] < max(run.stop, 1)))
            cuts = (slice(max(run.start - edges[i], 0), run.stop - edges[i]) for i in own)
            return Call(_stacked, *(Call(getitem, held[i], cut) for i, cut in zip(own, cuts, strict=True)))

        return list(map(part, chunks.cut(len(values))))

    return [Call(function, *own) for own in zip(*map(parts, arrays), strict=True)]


def _gathered(parts: Sequence[Any], edges: np.ndarray, sets: Sequence[np.ndarray], width: int) -> list[Call]:
    """The rows of each set, in its order."""
    most = _TASK_ENTRIES / max(width, 1)
    pieces = tasks.shuffled(getitem, parts, edges, list(map(np.sort, sets)), (most, most))
    return [Call(_in_order, rows, *own) for rows, own in zip(sets, pieces, strict=True)]


def _array(parts: Sequence[Any], shape: tuple[int, int], dtype: Any) -> np.ndarray:
    """Of one part for each of the `chunks`."""
    import dask.array as da

    sizes = _sizes(shape[0])
    made = [
        da.from_delayed(tasks.delayed(Call(_stacked, *parts[run])), (sum(sizes[run]), shape[1]), dtype)
        for run in _runs(sizes, shape[1])
    ]
    with large_graphs():
        return da.concatenate(made).persist(optimize_graph=False)


def _stacked(*pieces: np.ndarray) -> np.ndarray:
    return np.concatenate(pieces)


def _in_order(rows: np.ndarray, *pieces: np.ndarray) -> np.ndarray:
    return np.concatenate(pieces)[ranks(rows)]
