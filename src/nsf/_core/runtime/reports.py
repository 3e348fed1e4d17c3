"""Adding up what the shards report. It goes in pairs, then pairs of pairs, so no sum depends on who holds which."""

from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple


class Part(NamedTuple):
    """The sum of the reports of some consecutive shards."""

    first: int
    size: int
    report: Any


def paired(parts: Iterable[Part]) -> list[Part]:
    """Consecutive parts, with each added to its partner if that is among them."""
    done: list[Part] = []
    for part in parts:
        while done and done[-1].size == part.size and done[-1].first % (2 * part.size) == 0:
            left = done.pop()
            part = Part(left.first, 2 * part.size, _add(left.report, part.report))
        done.append(part)
    return done


def of(reports: Iterable[Any], first: int = 0) -> list[Part]:
    """The parts of the reports of consecutive shards."""
    return paired(Part(index, 1, report) for index, report in enumerate(reports, first))


def total(parts: Iterable[Part]) -> Any:
    """One report for all shards."""
    return reduce(_add, (part.report for part in paired(parts)))


def _add(left: Any, right: Any) -> Any:
    if not isinstance(left, tuple):
        return None if left is None else left + right
    return getattr(left, "_make", tuple)(map(_add, left, right))
