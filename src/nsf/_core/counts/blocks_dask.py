"""Blocks that live wherever the active Dask scheduler puts them."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any
from uuid import uuid4

import dask
import numpy as np
import scipy.sparse as sp
from dask.sizeof import sizeof

from nsf._core.counts.blocks import Blocks, as_csr, cut_by_size
from nsf._core.runtime import memory, threads
from nsf._core.runtime.cluster import active_client, has_workers, large_graphs
from nsf._core.runtime.threads import Result

# Dask knows sparse matrices but not sparse arrays, and never spills what it takes for a few bytes.
sizeof.register(sp.csr_array, memory.size_of)


class DaskBlocks(Blocks):
    """Parts are delayed blocks. A cluster keeps them on its workers; a local scheduler reads them for each pass."""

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
            return self._compute([self._defer(work, self.gather(rows))])[0]
        return super().with_sample(rows, work)

    def _defer(self, function: Callable[..., Any], *parts: Any) -> Any:
        return _deferred(function, *parts)

    def _compute(self, parts: Sequence[Any]) -> list[Any]:
        options = {} if self.on_cluster else {"num_workers": threads.available()}
        with large_graphs():
            return list(dask.compute(*parts, optimize_graph=False, **options))

    def _keep(self, parts: Sequence[Any]) -> Sequence[Any]:
        return dask.persist(*parts, optimize_graph=False) if self.on_cluster else parts


def from_dask(array: Any) -> DaskBlocks:
    """Blocks of a Dask array with dense or sparse chunks of any shape.

    Dask's own rechunking cannot slice or join every sparse format, so each chunk becomes CSR first.
    """
    (heights, widths), n_columns = array.chunks, array.shape[1]
    parts, sizes = [], [0]
    for band, height in zip(array.to_delayed(), heights, strict=True):
        chunks = [_deferred(as_csr, chunk) for chunk, width in zip(band, widths, strict=True) if width]
        # A CSC file is chunked by columns alone. Joined whole, its chunks would be one block, on one core.
        for start, stop in pairwise(cut_by_size(height, n_columns, height * max(widths)) if height else ()):
            pieces = chunks if stop - start == height else [chunk[start:stop] for chunk in chunks]
            parts.append(pieces[0] if len(pieces) == 1 else _deferred(_side_by_side, *pieces))
            sizes.append(stop - start)
    return DaskBlocks(parts, np.cumsum(sizes), n_columns)


def _deferred(function: Callable[..., Any], *parts: Any) -> Any:
    task = dask.delayed(partial(_run, function), name="nsf", pure=False, traverse=False)
    return task(*parts, dask_key_name=f"nsf-{uuid4().hex}")


def _run(function: Callable[..., Result], *parts: Any) -> Result:
    """Tasks go through here, so that each worker imports this file and learns the size of a block."""
    return function(*parts)


def _side_by_side(*pieces: sp.csr_array) -> sp.csr_array:
    return as_csr(sp.hstack(pieces, format="csr"))
