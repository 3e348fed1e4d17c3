"""Calls that are put off, and how Dask makes them.

A scheduler spends a millisecond on each task, and does not spread over the workers. So a task makes many calls.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from operator import getitem
from typing import Any, NamedTuple
from uuid import uuid4

import dask
import numpy as np
import scipy.sparse as sp
from dask.sizeof import sizeof

from nsf._core.runtime import memory, threads
from nsf._core.runtime.arrays import runs_of
from nsf._core.runtime.cluster import active_client, large_graphs
from nsf._core.runtime.threads import Result

# Dask knows sparse matrices but not sparse arrays, and never spills what it takes for a few bytes.
sizeof.register(sp.csr_array, memory.size_of)

_MOST_ROWS = 2**19  # of a task that spreads work on the places: it then takes seconds

Spread = Callable[..., Iterator[Any]]
"""`map` or `spread`."""


class Call:
    """A function with its arguments. Those may be calls, or `Held`."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments


class Held(NamedTuple):
    """The result of a task."""

    task: Any  # delayed or a future; on a worker, its place among the inputs


def made(part: Any, inputs: Sequence[Any] = ()) -> Any:
    """The result of a call, in this thread."""
    if isinstance(part, Call):
        return part.function(*(made(argument, inputs) for argument in part.arguments))
    return inputs[part.task] if isinstance(part, Held) else part


def detached(part: Any) -> list[Any]:
    """A function that makes it, and then the tasks whose results that takes."""
    inputs: dict[Any, tuple[int, Any]] = {}

    def numbered(each: Any) -> Any:
        if isinstance(each, Call):
            return Call(each.function, *map(numbered, each.arguments))
        return Held(inputs.setdefault(each.task.key, (len(inputs), each.task))[0]) if isinstance(each, Held) else each

    return [partial(_run, numbered(part)), *(task for _, task in inputs.values())]


def delayed(part: Any) -> Any:
    """As a task of its own."""
    function, *inputs = detached(part)
    return dask.delayed(function, name="nsf", pure=False, traverse=False)(*inputs, dask_key_name=f"nsf-{uuid4().hex}")


def runs(sizes: Sequence[int] | np.ndarray, most: float) -> list[slice]:
    """The parts that share a task: of about `most` in size, and as many tasks for each thread of the cluster."""
    if (client := active_client()) is None:  # a local scheduler reads its inputs anew, so it should hold few
        return runs_of(np.arange(len(sizes)))
    n_threads, total = max(sum(client.nthreads().values()), 1), np.sum(sizes) + 1
    return runs_of((np.cumsum(sizes) - np.divide(sizes, 2)) * n_threads * np.ceil(total / most / n_threads) // total)


def computed(parts: Sequence[Any], shares: Sequence[slice]) -> list[Any]:
    """Their results, in this process, by a task for each of those `runs`."""
    options = {} if active_client() else {"num_workers": threads.available()}
    with large_graphs():
        lists = dask.compute(*(delayed(Call(_listed, *parts[run])) for run in shares), optimize_graph=False, **options)
    return list(chain(*lists))


def kept(parts: Sequence[Any], shares: Sequence[slice]) -> list[Call]:
    """The same, on the workers of a cluster."""
    lists = zip(_started([Call(_listed, *parts[run]) for run in shares]), shares, strict=True)
    return [Call(getitem, held, index) for held, run in lists for index in range(run.stop - run.start)]


def spread(function: Callable[..., Result], *arguments: Sequence[Any]) -> Iterator[Result]:
    """`map`, on the workers. The lengths of its first arguments say how much work each call is."""
    calls = [Call(function, *own) for own in zip(*arguments, strict=True)]
    return iter(computed(calls, runs(list(map(len, arguments[0])), _MOST_ROWS)))


def pieces_of(rows: np.ndarray, edges: np.ndarray) -> dict[int, np.ndarray]:
    """For each part between the edges that has some of these ascending rows, which of its own those are."""
    ends = np.searchsorted(rows, edges.astype(rows.dtype))
    return {i: rows[ends[i] : ends[i + 1]] - int(edges[i]) for i in np.flatnonzero(np.diff(ends)).tolist()}


def shuffled(
    take: Callable[[Any, np.ndarray], Any],
    parts: Sequence[Any],
    edges: np.ndarray,
    sets: Sequence[np.ndarray],
    most: tuple[float, float],
) -> list[list[Call]]:
    """For each set of ascending rows, what is taken of each part that has some. Only those pieces travel.

    A task serves one run of parts and one run of sets, which have at `most` so many rows. Dask's own shuffles
    take tasks for each chunk, and make a Python number of each row.
    """
    sources = [run.start for run in runs(np.diff(edges), most[0]) for _ in range(run.start, run.stop)]
    wanted: dict[tuple[int, int], dict[int, dict[int, np.ndarray]]] = defaultdict(lambda: defaultdict(dict))
    for run in runs(list(map(len, sets)), most[1]):
        for target in range(run.start, run.stop):
            for index, rows in pieces_of(sets[target], edges).items():
                wanted[sources[index], run.start][index][target] = rows
    orders = [dict(order) for _, order in sorted(wanted.items())]
    calls = [Call(_taken, take, order, *(parts[index] for index in order)) for order in orders]
    pieces: list[list[Call]] = [[] for _ in sets]
    for held, order in zip(_started(calls), orders, strict=True):
        for index in sorted(order):
            for target in order[index]:
                pieces[target].append(Call(getitem, held, (index, target)))
    return pieces


def _started(parts: Sequence[Any]) -> list[Held]:
    """A task for each. A cluster keeps its result for as long as that is held."""
    tasks = list(map(delayed, parts))
    if active_client() is not None:
        from distributed import futures_of

        with large_graphs():
            tasks = [futures_of(task)[0] for task in dask.persist(*tasks, optimize_graph=False)]
    return list(map(Held, tasks))


def _run(part: Any, *inputs: Any) -> Any:
    return made(part, inputs)


def _listed(*results: Any) -> list[Any]:
    return list(results)


def _taken(take: Callable[[Any, np.ndarray], Any], order: dict[int, dict[int, np.ndarray]], *parts: Any) -> dict:
    pairs = zip(order.items(), parts, strict=True)
    return {(index, target): take(part, rows) for (index, own), part in pairs for target, rows in own.items()}
