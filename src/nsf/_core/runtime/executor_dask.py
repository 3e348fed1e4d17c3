"""An executor whose shards live on the workers of a `dask.distributed` cluster."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import partial
from itertools import chain, islice, repeat
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from nsf._core.runtime import pairwise, remote
from nsf._core.runtime.cluster import active_client, awaited, large_graphs
from nsf._core.runtime.executor import Executor, Shard
from nsf._core.runtime.tasks import Call, Held, detached
from nsf._core.runtime.threads import Result

_SUMMANDS = 16  # of one task, so that no worker receives the results of a whole large cluster


class _Slot(NamedTuple):
    """A thread of a worker, and the consecutive shards that it works on."""

    worker: str | None
    shards: range


class _Kept(NamedTuple):
    """What a slot holds."""

    shards: list[Any]
    results: list[pairwise.Part] | None = None  # of their last update


class DaskExecutor(Executor[Shard]):
    """Holds a future for each thread of the cluster, so the tasks of an update do not grow with the shards.

    The scheduler remembers every update, so it makes the shards of a dead worker again by repeating theirs.
    """

    def __init__(self, makers: Sequence[Call]) -> None:
        """What they take from other tasks is on the cluster already."""
        self._client, self._n_shards = active_client(), len(makers)
        self._assign(self._slots_now() or [_Slot(None, range(len(makers)))], iter(makers))

    def map(self, function: Callable[[Shard], Result]) -> Iterator[Result]:
        futures = [self._submit(*detached(call)) for call in self._calls(repeat(function))]
        while futures:
            yield awaited(futures.pop(0))

    def sum(self, function: Callable[[Shard], Result]) -> Result:
        return self._total(self._by_slot(partial(_summed, function)))

    def update(self, function: Callable[[Shard], tuple[Shard, Result]]) -> Result:
        self._follow_workers()
        self._held = self._by_slot(partial(_updated, function))
        return self._total(self._by_slot(_results))

    def replace(self, functions: Iterable[Callable[[Shard], Shard]]) -> None:
        self._assign(self._slots, self._calls(functions))

    def gather(
        self, function: Callable[[Shard], np.ndarray], places: Sequence[np.ndarray], width: int, *, fetch: bool
    ) -> np.ndarray:
        if fetch:
            return super().gather(function, places, width, fetch=True)
        return remote.placed(list(self._calls(repeat(function))), places, width)

    def _follow_workers(self) -> None:
        """Assign the shards anew, if workers have come or gone."""
        if (slots := self._slots_now()) and slots != self._slots:
            self._assign(slots, self._calls(repeat(copy)))

    def _slots_now(self) -> list[_Slot]:
        """The workers' first threads are taken first."""
        threads = sorted((thread, worker) for worker, n in self._client.nthreads().items() for thread in range(n))
        workers = [worker for _, worker in threads[: self._n_shards]]
        edges = np.linspace(0, self._n_shards, len(workers) + 1).round().astype(int)
        return [_Slot(worker, range(*edges[i : i + 2])) for i, worker in enumerate(workers)]

    def _assign(self, slots: list[_Slot], calls: Iterator[Call]) -> None:
        """Each call gives the next shard."""

        def held(slot: _Slot) -> Any:
            shards = [self._submit(*detached(call), worker=slot.worker) for call in islice(calls, len(slot.shards))]
            return self._submit(_Kept, shards, worker=slot.worker)

        self._held, self._slots = list(map(held, slots)), slots

    def _calls(self, functions: Iterable[Callable[[Shard], Any]]) -> Iterator[Call]:
        """Those that apply to each shard its own function."""
        places = [
            (i, held) for slot, held in zip(self._slots, self._held, strict=True) for i in range(len(slot.shards))
        ]
        return (Call(_applied, own, i, Held(held)) for (i, held), own in zip(places, functions, strict=False))

    def _by_slot(self, function: Callable[[_Kept, int], Any]) -> list[Any]:
        """`function` of what each holds, and of the number of its first shard."""
        firsts = [slot.shards.start for slot in self._slots]
        with large_graphs():
            return self._client.map(function, self._held, firsts, key=[_key() for _ in firsts])

    def _total(self, futures: list[Any]) -> Any:
        while len(futures) > _SUMMANDS:
            groups = (futures[at : at + _SUMMANDS] for at in range(0, len(futures), _SUMMANDS))
            futures = [self._submit(_chained, pairwise.paired, group) for group in groups]
        return awaited(self._submit(_chained, pairwise.total, futures))

    def _submit(self, function: Callable[..., Any], *futures: Any, worker: str | None = None) -> Any:
        with large_graphs():
            return self._client.submit(function, *futures, key=_key(), workers=worker, allow_other_workers=bool(worker))


def _key() -> str:
    return f"shard-{uuid4().hex}"


def _updated(function: Callable[[Shard], tuple[Shard, Result]], held: _Kept, first: int) -> _Kept:
    shards: list[Shard] = []

    def result_of(shard: Shard) -> Result:
        shard, result = function(shard)
        shards.append(shard)
        return result

    return _Kept(shards, pairwise.of(map(result_of, held.shards), first))


def _results(held: _Kept, _: int) -> list[pairwise.Part] | None:
    return held.results


def _summed(function: Callable[[Shard], Any], held: _Kept, first: int) -> list[pairwise.Part]:
    return pairwise.of(map(function, held.shards), first)


def _applied(function: Callable[[Shard], Result], index: int, held: _Kept) -> Result:
    return function(held.shards[index])


def _chained(function: Callable[[Iterable[pairwise.Part]], Result], parts: list[list[pairwise.Part]]) -> Result:
    return function(chain(*parts))
