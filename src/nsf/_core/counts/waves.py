"""Sums over the blocks, a few blocks at a time, for results that are as wide as all genes."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from nsf._core.counts.blocks import Blocks
from nsf._core.runtime import threads

_FEWEST_BLOCKS = 32


def waves(counts: Blocks) -> Iterator[tuple[slice, Blocks]]:
    """Runs of blocks, each with its rows. A map over all at once would hold a result for every block."""
    step = max(_FEWEST_BLOCKS, 2 * threads.available())
    for first in range(0, len(counts.parts), step):
        edges = counts.edges[first : first + step + 1]
        wave = replace(counts, parts=counts.parts[first : first + step], edges=edges - edges[0])
        yield slice(int(edges[0]), int(edges[-1])), wave


def summed(counts: Blocks, function: Callable[..., np.ndarray], *by_row: np.ndarray) -> np.ndarray:
    """The sum of `counts.map(function, *by_row)`."""
    sums = (np.sum(wave.map(function, *(array[rows] for array in by_row)), 0) for rows, wave in waves(counts))
    return sum(sums, np.zeros(()))
