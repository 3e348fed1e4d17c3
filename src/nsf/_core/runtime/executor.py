"""Holding the shards of a fit, and mapping functions over them. Here that is done by this process's threads."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from nsf._core.runtime import pairwise, threads
from nsf._core.runtime.tasks import Call, made
from nsf._core.runtime.threads import Result

Shard = TypeVar("Shard")


class Executor(Generic[Shard]):
    """Results are added up by `pairwise.total`."""

    def __init__(self, makers: Sequence[Call]) -> None:
        """Each shard is the result of a call."""
        self._shards: list[Any] = [None] * len(makers)
        self._shards = list(self._each(lambda index: made(makers[index])))

    def map(self, function: Callable[[Shard], Result]) -> Iterator[Result]:
        """Its result for one shard after the other, so that few are in memory at a time."""
        return self._each(lambda index: function(self._shards[index]))

    def sum(self, function: Callable[[Shard], Result]) -> Result:
        """The sum of those."""
        return pairwise.total(pairwise.of(self.map(function)))

    def update(self, function: Callable[[Shard], tuple[Shard, Result]]) -> Result:
        """`sum`, for a function that also returns the next shard. It may run twice, so it must not change the last."""

        def updated(index: int) -> Result:
            self._shards[index], result = function(self._shards[index])
            return result

        return pairwise.total(pairwise.of(self._each(updated)))

    def replace(self, functions: Iterable[Callable[[Shard], Shard]]) -> None:
        """Each shard, by what its own function makes of it."""
        for index, function in enumerate(functions):
            self._shards[index] = function(self._shards[index])

    def gather(
        self, function: Callable[[Shard], np.ndarray], places: Sequence[np.ndarray], width: int, *, fetch: bool
    ) -> np.ndarray:
        """The float32 array [N, width] with each shard's result in its rows. Without `fetch` it may be `remote`."""
        whole = np.empty((sum(map(len, places)), width), np.float32)
        for rows, result in zip(places, self.map(function), strict=True):
            whole[rows] = result
        return whole

    def _each(self, work: Callable[[int], Result]) -> Iterator[Result]:
        if len(self._shards) == 1:  # it has all threads for itself
            return map(work, [0])
        return threads.stream(work, range(len(self._shards)))
