"""Adding up the shards' results. It goes in pairs, then pairs of pairs, so no sum depends on who holds which."""

from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple


class Part(NamedTuple):
    """The sum of the results of some consecutive shards."""

    first: int
    size: int
    result: Any


def paired(parts: Iterable[Part]) -> list[Part]:
    """Consecutive parts, with each added to its partner if that is among them."""
    done: list[Part] = []
    for part in parts:
        while done and done[-1].size == part.size and done[-1].first % (2 * part.size) == 0:
            left = done.pop()
            part = Part(left.first, 2 * part.size, _add(left.result, part.result))
        done.append(part)
    return done


def of(results: Iterable[Any], first: int = 0) -> list[Part]:
    """The parts of the results of consecutive shards."""
    return paired(Part(index, 1, result) for index, result in enumerate(results, first))


def total(parts: Iterable[Part]) -> Any:
    """One result for all shards. Tuples are added entry by entry."""
    return reduce(_add, (part.result for part in paired(parts)))


def _add(left: Any, right: Any) -> Any:
    if not isinstance(left, tuple):
        return None if left is None else left + right
    return getattr(left, "_make", tuple)(map(_add, left, right))
