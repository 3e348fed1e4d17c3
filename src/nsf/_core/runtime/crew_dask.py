"""A crew whose shards live on the workers of a `dask.distributed` cluster."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import partial
from itertools import chain, islice, repeat
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from nsf._core.runtime import memory, remote, reports
from nsf._core.runtime.cluster import active_client, awaited, large_graphs
from nsf._core.runtime.crew import Crew, Report, Shard

_SUMMANDS = 16


class _Seat(NamedTuple):
    """A thread of a worker, and the consecutive shards that are its to work on."""

    worker: str | None
    shards: range


class _Hand(NamedTuple):
    """What a seat holds."""

    shards: list[Any]
    report: list[reports.Part] | None = None  # of their last visit


class ClusterCrew(Crew[Shard]):
    """Holds a future for each thread of the cluster, so the tasks of a visit do not grow with the shards.

    The scheduler remembers every action, so it makes the shards of a dead worker again by repeating theirs.
    """

    def __init__(self, makers: Sequence[Callable[..., Shard]], *arguments: Sequence[Any]) -> None:
        """`arguments` are delayed."""
        self._client, self._n_shards = active_client(), len(makers)
        with large_graphs():
            futures = [self._client.compute(list(each), optimize_graph=False) for each in arguments]
        self._deal(self._seats_now() or [_Seat(None, range(len(makers)))], zip(makers, *futures, strict=True))

    def visit(self, action: Callable[[Shard], tuple[Shard, Report]]) -> Report:
        self._hands = self._by_seat(partial(_visited, action))
        return self._total(self._by_seat(_report))

    def ask(self, question: Callable[[Shard], Report]) -> Report:
        return self._total(self._by_seat(partial(_asked, question)))

    def answers(self, question: Callable[[Shard], Report]) -> Iterator[Report]:
        futures = self._answers(question)
        while futures:
            yield awaited(futures.pop(0))

    def first(self, question: Callable[[Shard], Report]) -> Report:
        return awaited(self._submit(*next(self._calls([question]))))

    def left(self, question: Callable[[Shard], np.ndarray], places: Sequence[np.ndarray], width: int) -> np.ndarray:
        answers = remote.stacked(self._answers(question), list(map(len, places)), width, np.float32)
        return remote.placed(answers, np.concatenate(places))

    def change(self, changes: Iterable[Callable[[Shard], Shard]]) -> None:
        self._deal(self._seats, self._calls(changes))

    def tidy(self) -> None:
        """Also deal the shards anew, if workers have come or gone."""
        if self._n_shards > 1:
            memory.give_back()
        if (seats := self._seats_now()) and seats != self._seats:
            self._deal(seats, self._calls(repeat(copy)))

    def _seats_now(self) -> list[_Seat]:
        """The workers' first threads are taken first."""
        threads = sorted((thread, worker) for worker, n in self._client.nthreads().items() for thread in range(n))
        workers = [worker for _, worker in threads[: self._n_shards]]
        edges = np.linspace(0, self._n_shards, len(workers) + 1).round().astype(int)
        return [_Seat(worker, range(*edges[i : i + 2])) for i, worker in enumerate(workers)]

    def _deal(self, seats: list[_Seat], calls: Iterator[Sequence[Any]]) -> None:
        """Each call is a function and its arguments, and gives the next shard."""

        def hand(seat: _Seat) -> Any:
            shards = [self._submit(*call, worker=seat.worker) for call in islice(calls, len(seat.shards))]
            return self._submit(_Hand, shards, worker=seat.worker)

        self._hands, self._seats = list(map(hand, seats)), seats

    def _calls(self, questions: Iterable[Callable[[Shard], Any]]) -> Iterator[tuple[Any, Any]]:
        """Those that ask each shard its own question."""
        held = [(i, hand) for seat, hand in zip(self._seats, self._hands, strict=True) for i in range(len(seat.shards))]
        return ((partial(_asked_one, ask, i), hand) for (i, hand), ask in zip(held, questions, strict=False))

    def _answers(self, question: Callable[[Shard], Any]) -> list[Any]:
        return [self._submit(*call) for call in self._calls(repeat(question))]

    def _by_seat(self, function: Callable[[_Hand, int], Any]) -> list[Any]:
        """`function` of each hand and the number of its first shard."""
        firsts = [seat.shards.start for seat in self._seats]
        with large_graphs():
            return self._client.map(function, self._hands, firsts, key=[_key() for _ in firsts])

    def _total(self, futures: list[Any]) -> Any:
        while len(futures) > _SUMMANDS:
            futures = [self._submit(_paired, futures[at : at + _SUMMANDS]) for at in range(0, len(futures), _SUMMANDS)]
        return awaited(self._submit(_total, futures))

    def _submit(self, function: Callable[..., Any], *futures: Any, worker: str | None = None) -> Any:
        with large_graphs():
            return self._client.submit(function, *futures, key=_key(), workers=worker, allow_other_workers=bool(worker))


def _key() -> str:
    return f"shard-{uuid4().hex}"


def _visited(action: Callable[[Shard], tuple[Shard, Report]], hand: _Hand, first: int) -> _Hand:
    shards: list[Shard] = []

    def act(shard: Shard) -> Report:
        shard, report = action(copy(shard))  # a task may run twice, so it must leave its input as it is
        shards.append(shard)
        return report

    return _Hand(shards, reports.of(map(act, hand.shards), first))


def _report(hand: _Hand, _: int) -> list[reports.Part] | None:
    return hand.report


def _asked(question: Callable[[Shard], Any], hand: _Hand, first: int) -> list[reports.Part]:
    return reports.of(map(question, hand.shards), first)


def _asked_one(question: Callable[[Shard], Report], index: int, hand: _Hand) -> Report:
    return question(hand.shards[index])


def _paired(parts: list[list[reports.Part]]) -> list[reports.Part]:
    return reports.paired(chain(*parts))


def _total(parts: list[list[reports.Part]]) -> Any:
    return reports.total(chain(*parts))
