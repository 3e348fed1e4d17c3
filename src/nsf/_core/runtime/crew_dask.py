"""A crew whose shards live on the workers of a `dask.distributed` cluster."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from functools import partial, reduce
from itertools import cycle
from typing import Any
from uuid import uuid4

import dask

from nsf._core.runtime.crew import Crew, Report, Shard, add

LARGE_GRAPHS = {"distributed.admin.large-graph-warning-threshold": "1 TB"}
"""Arrays travel inside the graph on purpose: scattered data would die with its worker."""

_SUMMANDS = 16


def active_client() -> Any:
    """The client of the cluster that Dask would compute on, or `None`."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def has_workers(client: Any) -> bool:
    """Whether anyone is there to answer it."""
    with suppress(OSError):  # the scheduler is gone too
        return client.status == "running" and bool(client.nthreads())
    return False


class ClusterCrew(Crew[Shard]):
    """Holds a future of each shard with its last report. Reports are added up on the workers.

    The scheduler remembers every action, so it makes the shards of a dead worker again by repeating theirs.
    """

    def __init__(self, makers: Sequence[Callable[..., Shard]], *arguments: Sequence[Any]) -> None:
        """`arguments` are delayed."""
        self._client = client = active_client()
        workers = cycle(sorted(client.nthreads()) or [None])
        with dask.config.set(LARGE_GRAPHS):
            futures = [client.compute(list(each), optimize_graph=False) for each in arguments]
            self._shards = [
                self._submit(partial(_made, maker), *own, workers=worker, allow_other_workers=worker is not None)
                for maker, worker, *own in zip(makers, workers, *futures, strict=False)
            ]

    def visit(self, action: Callable[[Shard], tuple[Shard, Report]]) -> Report:
        """See `Crew.visit`."""
        self._shards = self._map(partial(_visited, action), self._shards)
        return self._total(self._map(_report, self._shards))

    def ask(self, question: Callable[[Shard], Report]) -> Report:
        """See `Crew.ask`."""
        return self._total(self._map(partial(_asked, question), self._shards))

    def answers(self, question: Callable[[Shard], Report]) -> Iterator[Report]:
        """See `Crew.answers`."""
        futures = self._map(partial(_asked, question), self._shards)
        while futures:
            yield _awaited(futures.pop(0))

    def first(self, question: Callable[[Shard], Report]) -> Report:
        """See `Crew.first`."""
        return _awaited(self._submit(partial(_asked, question), self._shards[0]))

    def change(self, changes: Iterable[Callable[[Shard], Shard]]) -> None:
        """See `Crew.change`."""
        with dask.config.set(LARGE_GRAPHS):
            pairs = zip(changes, self._shards, strict=True)
            self._shards = [self._submit(partial(_changed, change), held) for change, held in pairs]

    def _total(self, futures: list[Any]) -> Any:
        while len(futures) > 1:
            futures = [self._submit(_sum, *futures[at : at + _SUMMANDS]) for at in range(0, len(futures), _SUMMANDS)]
        return _awaited(futures[0])

    def _map(self, function: Callable[[Any], Any], futures: list[Any]) -> list[Any]:
        with dask.config.set(LARGE_GRAPHS):
            return self._client.map(function, futures, key=[_key() for _ in futures])

    def _submit(self, function: Callable[..., Any], *futures: Any, **placement: Any) -> Any:
        return self._client.submit(function, *futures, key=_key(), **placement)


def _awaited(future: Any) -> Any:
    """Its result. A fit that is itself a task gives up its worker's thread meanwhile, which the shards may need."""
    from distributed import get_worker, worker_client

    try:
        get_worker()
    except ValueError:
        return future.result()
    with worker_client():
        return future.result()


def _key() -> str:
    return f"shard-{uuid4().hex}"


def _made(maker: Callable[..., Shard], *arguments: Any) -> tuple[Shard, None]:
    return maker(*arguments), None


def _changed(change: Callable[[Shard], Shard], held: tuple[Shard, Any]) -> tuple[Shard, None]:
    return change(held[0]), None


def _visited(action: Callable[[Shard], tuple[Shard, Report]], held: tuple[Shard, Any]) -> tuple[Shard, Report]:
    return action(copy(held[0]))  # a task may run twice, so it must leave its input as it is


def _asked(question: Callable[[Shard], Report], held: tuple[Shard, Any]) -> Report:
    return question(held[0])


def _report(held: tuple[Any, Report]) -> Report:
    return held[1]


def _sum(*reports: Report) -> Report:
    return reduce(add, reports)
