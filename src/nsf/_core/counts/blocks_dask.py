"""Blocks that live wherever the active Dask scheduler puts them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from operator import getitem
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import ENTRIES_PER_BLOCK, Blocks, as_csr, cut_by_size, take
from nsf._core.runtime import tasks
from nsf._core.runtime.cluster import active_client, has_workers
from nsf._core.runtime.tasks import Call, Held
from nsf._core.runtime.threads import Result

_TASK_ENTRIES = 8 * ENTRIES_PER_BLOCK  # a task needs its blocks in memory at once, and they may be dense


class DaskBlocks(Blocks):
    """A cluster keeps them on its workers; a local scheduler reads them for each pass."""

    @property
    def in_memory(self) -> bool:
        """Never."""
        return False

    @property
    def on_cluster(self) -> bool:
        """If one is active."""
        return active_client() is not None

    @property
    def stranded(self) -> bool:
        return self.on_cluster and not has_workers(active_client())

    def _rows_per_block(self, n_rows: int, n_columns: int) -> float:
        return np.diff(self.edges).max()

    def with_sample(self, rows: np.ndarray, work: Callable[[sp.csr_array], Result]) -> Result:
        """On a cluster, one worker does it."""
        if self.on_cluster:
            return tasks.computed([Call(work, *self.gather([rows]))], [slice(1)])[0]
        return super().with_sample(rows, work)

    def _pieces(self, sets: Sequence[np.ndarray], columns: np.ndarray | None) -> list[list[Call]]:
        most = _TASK_ENTRIES / self.n_columns, _TASK_ENTRIES / (self.n_columns if columns is None else len(columns))
        return tasks.shuffled(partial(take, columns=columns), self.parts, self.edges, sets, most)

    def _compute(self, parts: Sequence[Any]) -> list[Any]:
        sizes = np.full(len(parts), np.diff(self.edges).max(initial=1))
        return tasks.computed(parts, tasks.runs(sizes, _TASK_ENTRIES / self.n_columns))

    def _kept(self) -> Self:
        if not self.on_cluster:
            return self
        shares = tasks.runs(np.diff(self.edges), _TASK_ENTRIES / self.n_columns)
        return replace(self, parts=tasks.kept(self.parts, shares))


def from_dask(array: Any) -> DaskBlocks:
    """Blocks of a Dask array with dense or sparse chunks of any shape.

    Dask's own rechunking cannot slice or join every sparse format, so each chunk becomes CSR first.
    """
    (heights, widths), n_columns = array.chunks, array.shape[1]
    parts, sizes = [], [0]
    for band, height in zip(array.to_delayed(), heights, strict=True):
        chunks = [Call(as_csr, Held(chunk)) for chunk, width in zip(band, widths, strict=True) if width]
        # A CSC file is chunked by columns alone. Joined whole, its chunks would be one block, on one core.
        edges = cut_by_size(height, n_columns, height * max(widths))
        shared = [Held(tasks.delayed(chunk)) for chunk in chunks if len(edges) > 2]
        for start, stop in pairwise(edges) if height else ():
            pieces = [Call(getitem, chunk, slice(start, stop)) for chunk in shared] or chunks
            parts.append(pieces[0] if len(pieces) == 1 else Call(_side_by_side, *pieces))
            sizes.append(stop - start)
    return DaskBlocks(parts, np.cumsum(sizes), n_columns)


def _side_by_side(*pieces: sp.csr_array) -> sp.csr_array:
    return as_csr(sp.hstack(pieces, format="csr"))
