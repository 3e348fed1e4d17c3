"""Sorting the rows of the counts into sets, in one pass. The sets are kept in the smallest types that hold them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import Blocks, assemble
from nsf._core.counts.waves import waves
from nsf._core.runtime import shelf, threads


class Packed(NamedTuple):
    """The rows of a CSR block."""

    lengths: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, block: sp.csr_array) -> Self:
        """Nothing is lost."""
        values = block.data
        for dtype in (np.uint8, np.uint16):
            if len(values) and values.min() >= 0 and values.max() <= np.iinfo(dtype).max:
                narrow = values.astype(dtype)
                values = narrow if np.array_equal(narrow, values) else values
                break
        columns = block.indices.astype(np.min_scalar_type(block.shape[1] - 1))
        return cls(np.diff(block.indptr).astype(np.min_scalar_type(block.shape[1])), columns, values)

    def block(self, n_columns: int) -> sp.csr_array:
        """As every pass takes it."""
        indptr = np.zeros(len(self.lengths) + 1, np.int32)
        np.cumsum(self.lengths, out=indptr[1:])
        return assemble(self.values.astype(np.float32, copy=False), self.columns.astype(np.int32), indptr, n_columns)


Put = Callable[[Packed], Callable[[], Packed]]


def deal(counts: Blocks, sets: Sequence[np.ndarray]) -> list[Blocks]:
    """The counts of each set of rows, in the set's order. Those from disk go to a temporary file."""
    put: Put = shelf.in_memory if counts.in_memory else shelf.Shelf().put
    pieces: list[list[Callable[[], Packed]]] = [[] for _ in sets]
    edges, n_columns = np.cumsum([0, *map(len, sets)]), counts.shape[1]
    members = sp.csc_array(
        (np.ones(edges[-1], bool), np.concatenate(sets), edges), (counts.shape[0], len(sets))
    ).tocsr()
    for rows, wave in waves(counts):
        for by_set in wave.map(_pieces, members[rows]):
            for index, piece in by_set.items():
                pieces[index].append(put(piece))
    put = put if counts.in_memory else shelf.Shelf().put  # so that the pieces' file can go

    def join(index: int) -> Blocks:
        found, pieces[index] = [piece() for piece in pieces[index]], []
        if not found:
            return no_rows(n_columns)
        joined = Packed(*map(np.concatenate, zip(*found, strict=True)))
        return kept(joined.block(n_columns), sets[index], put)

    return threads.run(join, range(len(sets)))


def kept(block: sp.csr_array, rows: np.ndarray, put: Put = shelf.in_memory) -> Blocks:
    """The counts of some rows in their order, from a block that has them in ascending order."""
    if not len(rows):
        return no_rows(block.shape[1])
    packed = put(Packed.of(block[np.argsort(np.argsort(rows))]))
    return Blocks([partial(_unpacked, packed, block.shape[1])], np.array([0, len(rows)]), block.shape[1], streamed=True)


def no_rows(n_columns: int) -> Blocks:
    """A matrix without a block."""
    return Blocks([], np.zeros(1, int), n_columns, streamed=True)


def _pieces(block: sp.csr_array, members: sp.csr_array) -> dict[int, Packed]:
    by_set = members.tocsc()
    taken = block[by_set.indices]
    (lengths, columns, values), rows, entries = Packed.of(taken), by_set.indptr, taken.indptr[by_set.indptr]
    return {
        int(i): Packed(lengths[rows[i] : rows[i + 1]], *(a[entries[i] : entries[i + 1]] for a in (columns, values)))
        for i in np.flatnonzero(np.diff(rows))
    }


def _unpacked(packed: Callable[[], Packed], n_columns: int) -> sp.csr_array:
    return packed().block(n_columns)
