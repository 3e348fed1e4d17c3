"""Sorting the rows of the counts into sets, in one pass. The sets are kept in the smallest types that hold them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import TILE, Blocks, assemble, from_block
from nsf._core.runtime import chunks, scratch, threads
from nsf._core.runtime.arrays import ranks, slices
from nsf._core.runtime.tasks import Call, made

_BLOCK_ROWS = (TILE, 2**14)  # of a packed block: a slide's pools then make enough of them for the threads


class Packed(NamedTuple):
    """The rows of a CSR block."""

    lengths: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, block: sp.csr_array) -> Self:
        """Nothing is lost."""
        values = block.data
        if values.min(initial=0) >= 0 and (largest := values.max(initial=0)) < 2**16:
            narrow = values.astype(np.min_scalar_type(int(largest)))
            values = narrow if np.array_equal(narrow, values) else values
        columns = block.indices.astype(np.min_scalar_type(block.shape[1] - 1))
        return cls(np.diff(block.indptr).astype(np.min_scalar_type(block.shape[1])), columns, values)

    def block(self, n_columns: int) -> sp.csr_array:
        """As every pass takes it."""
        indptr = np.zeros(len(self.lengths) + 1, np.int32)
        np.cumsum(self.lengths, out=indptr[1:])
        return assemble(self.values.astype(np.float32, copy=False), self.columns.astype(np.int32), indptr, n_columns)


Put = Callable[[Packed], Callable[[], Packed]]


def place_for(counts: Blocks) -> Put:
    """Where copies of these counts go: to a temporary file if they are streamed from disk."""
    return scratch.in_memory if counts.in_memory or counts.on_cluster else scratch.ScratchFile().put


def split(counts: Blocks, sets: Sequence[np.ndarray]) -> list[Call]:
    """For each set of rows, a call that gives their counts, by ascending row. It may be made only once."""
    if counts.on_cluster:
        return counts.gather(list(map(np.sort, sets)))
    put, edges = place_for(counts), np.cumsum([0, *map(len, sets)])
    entries = np.ones(edges[-1], bool), np.concatenate(sets), edges
    members = sp.csc_array(entries, (counts.shape[0], len(sets))).tocsr()
    pieces: list[list[Callable[[], Packed]]] = [[] for _ in sets]
    for by_set in counts.stream(_pieces, members):
        for index, piece in by_set.items():
            pieces[index].append(put(piece))
    return [Call(_joined, each, counts.shape[1]) for each in pieces]


def summed(counts: Blocks, members: sp.csr_array, n_nonzeros: int) -> Blocks:
    """`members @ counts`, kept where the counts are. A row may be a member once. The cut follows from the sizes."""
    n_rows, n_columns = members.shape[0], counts.shape[1]
    most = np.clip(chunks.ENTRIES * n_rows // n_nonzeros, *_BLOCK_ROWS) // TILE * TILE
    edges = np.append(np.arange(0, n_rows, most), n_rows)
    runs = [members[run] for run in slices(edges)]
    sets, makers = [np.sort(run.indices) for run in runs], [partial(_sums, run) for run in runs]
    if counts.on_cluster:
        return counts.made_of(sets, makers, edges)
    put = place_for(counts)
    parts = threads.run(lambda make, block: packed(make(made(block)), put).parts[0], makers, split(counts, sets))
    return Blocks(parts, edges, n_columns, streamed=not counts.in_memory)


def packed(block: sp.csr_array, put: Put) -> Blocks:
    """A block that is packed, and unpacked for each pass."""
    n_rows, n_columns = block.shape
    if not n_rows:
        return no_rows(n_columns)
    unpack = Call(_unpacked, put(Packed.of(block)), n_columns)
    return Blocks([unpack], np.array([0, n_rows]), n_columns, streamed=True)


def no_rows(n_columns: int) -> Blocks:
    """A matrix without a block."""
    return Blocks([], np.zeros(1, int), n_columns, streamed=True)


def _sums(members: sp.csr_array, block: sp.csr_array) -> sp.csr_array:
    """`block` has only the rows that are members."""
    own = sp.csr_array((members.data, ranks(members.indices), members.indptr), (members.shape[0], block.shape[0]))
    return from_block((own @ block).sorted_indices()).parts[0]


def _joined(pieces: list[Callable[[], Packed]], n_columns: int) -> sp.csr_array:
    found = [piece() for piece in pieces] or [Packed.of(sp.csr_array((0, n_columns)))]
    pieces.clear()
    return Packed(*map(np.concatenate, zip(*found, strict=True))).block(n_columns)


def _pieces(block: sp.csr_array, members: sp.csr_array) -> dict[int, Packed]:
    by_set = members.tocsc()
    taken = block[by_set.indices]
    (lengths, columns, values), rows, entries = Packed.of(taken), by_set.indptr, taken.indptr[by_set.indptr]
    return {
        int(i): Packed(lengths[rows[i] : rows[i + 1]], *(a[entries[i] : entries[i + 1]] for a in (columns, values)))
        for i in np.flatnonzero(np.diff(rows))
    }


def _unpacked(get: Callable[[], Packed], n_columns: int) -> sp.csr_array:
    return get().block(n_columns)
