"""Who holds the shards of a piece of work, and acts on them. Here it is this process's threads."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from nsf._core.runtime import memory, reports, threads

Shard = TypeVar("Shard")
Report = TypeVar("Report")


class Crew(Generic[Shard]):
    """An action uses a shard up, and returns the next one with a report.

    Reports are added up, entry by entry if they are tuples.
    """

    def __init__(self, makers: Sequence[Callable[..., Shard]], *arguments: Sequence[Any]) -> None:
        """Each shard is its maker's result, on one item of each of `arguments`."""
        self._shards: list[Any] = [None] * len(makers)

        def make(index: int) -> None:
            self._shards[index] = makers[index](*(each[index] for each in arguments))

        self.tidy()
        list(self._each(make))

    def visit(self, action: Callable[[Shard], tuple[Shard, Report]]) -> Report:
        """Replace each shard by what the action makes of it."""

        def act(index: int) -> Report:
            self._shards[index], report = action(self._shards[index])
            return report

        return reports.total(reports.of(self._each(act)))

    def ask(self, question: Callable[[Shard], Report]) -> Report:
        """A visit that leaves the shards as they are."""
        return reports.total(reports.of(self.answers(question)))

    def answers(self, question: Callable[[Shard], Report]) -> Iterator[Report]:
        """Those of one shard after the other, so that few are in memory at a time."""
        return self._each(lambda index: question(self._shards[index]))

    def first(self, question: Callable[[Shard], Report]) -> Report:
        """The first shard's answer."""
        return question(self._shards[0])

    def fetched(self, question: Callable[[Shard], np.ndarray], places: Sequence[np.ndarray], width: int) -> np.ndarray:
        """The float32 array [N, width] that has each shard's answer in that shard's rows."""
        whole = np.empty((sum(map(len, places)), width), np.float32)
        for rows, answer in zip(places, self.answers(question), strict=True):
            whole[rows] = answer
        return whole

    def left(self, question: Callable[[Shard], np.ndarray], places: Sequence[np.ndarray], width: int) -> np.ndarray:
        """The same array, but where the shards are: on a cluster it is a Dask array."""
        return self.fetched(question, places, width)

    def change(self, changes: Iterable[Callable[[Shard], Shard]]) -> None:
        """Replace each shard by what its own change makes of it."""
        for index, change in enumerate(changes):
            self._shards[index] = change(self._shards[index])

    def tidy(self) -> None:
        """Hand back the memory that visits have freed. Each thread would keep its own."""
        if len(self._shards) > 1:
            memory.give_back()

    def _each(self, work: Callable[[int], Report]) -> Iterator[Report]:
        if len(self._shards) == 1:  # it has all threads for itself
            return map(work, [0])
        return threads.stream(work, range(len(self._shards)))
