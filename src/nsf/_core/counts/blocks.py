"""A matrix as CSR blocks of rows. Every pass over the counts is a map over the blocks, wherever they live."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from nsf._core.runtime import tasks, threads
from nsf._core.runtime.arrays import slices
from nsf._core.runtime.tasks import Call
from nsf._core.runtime.threads import Result

TILE = 256
"""Blocks start at multiples of this many rows, so float32 sums by tile do not depend on how the matrix was cut."""

ENTRIES_PER_BLOCK = 2**23
"""A block, or a sample, of so many can be made dense in each thread: that takes 32 MB."""
_BLOCKS_AT_ONCE = 32  # enough to keep a cluster busy


@dataclass(frozen=True)
class Blocks:
    """Blocks that are worked on by this process's threads.

    A part is a block, or a `Call` that makes it.
    """

    parts: Sequence[Any]
    edges: np.ndarray  # first row of each block, then N
    n_columns: int
    streamed: bool = False
    """Whether the blocks are read anew for each pass instead of kept in memory."""
    viewed: bool = False
    """Whether the blocks are views of a sparse matrix in memory, which are quick to make anew."""

    @property
    def on_cluster(self) -> bool:
        """Whether the blocks live on the workers of a Dask cluster."""
        return False

    @property
    def stranded(self) -> bool:
        """Whether that cluster has no worker left, so that a pass would wait for ever."""
        return False

    @property
    def spread(self) -> tasks.Spread:
        """How other work on the observations is done where the blocks are."""
        return tasks.spread if self.on_cluster else map

    @property
    def shape(self) -> tuple[int, int]:
        """N and J."""
        return int(self.edges[-1]), self.n_columns

    @property
    def in_memory(self) -> bool:
        """Whether a selection is copied into this process."""
        return not self.streamed

    def map(self, function: Callable[..., Result], *by_row: np.ndarray, **shared: Any) -> list[Result]:
        """`function(block, *rows of each array in by_row, **shared)` for each block."""
        return self._compute(self._apply(function, by_row, shared))

    def stream(self, function: Callable[..., Result], *by_row: Any, **shared: Any) -> Iterator[Result]:
        """`map`, with few results in memory at a time. A function of a slice of rows may stand in for an array."""
        step = max(_BLOCKS_AT_ONCE, 2 * threads.available())
        for first in range(0, len(self.parts), step):
            yield from self._compute(self._apply(function, by_row, shared, slice(first, first + step)))

    def sum(self, function: Callable[..., Any], *by_row: Any, **shared: Any) -> Any:
        """The sum of `stream`."""
        return sum(self.stream(function, *by_row, **shared))

    def transformed(self, function: Callable[..., sp.csr_array], *by_row: np.ndarray, **shared: Any) -> Self:
        """The matrix whose blocks are the results of `map`."""
        return replace(self, parts=self._apply(function, by_row, shared), viewed=False)._kept()

    def select(self, rows: np.ndarray | None = None, columns: np.ndarray | None = None, *, lazy: bool = False) -> Self:
        """The float32 submatrix at ascending rows and any columns. If `lazy`, whole rows of a view are not copied."""
        rows = np.arange(self.shape[0]) if rows is None else rows
        n_columns = self.n_columns if columns is None else len(columns)
        edges = _cut(len(rows), self._rows_per_block(len(rows), n_columns))
        parts = self.gather([rows[run] for run in slices(edges)], columns)
        if lazy and self.viewed and _is_whole(columns, self.n_columns):
            return replace(self, parts=parts, edges=edges)
        return replace(self, parts=parts, edges=edges, n_columns=n_columns, viewed=False)._kept()

    def zeroed(self, columns: np.ndarray) -> Self:
        """The matrix with nothing in the columns of a mask. No copy of it is kept."""
        return replace(self, parts=self._apply(_zero, (), {"columns": columns}), viewed=False)

    def emptied(self, rows: np.ndarray) -> Self:
        """The same for the rows of a mask."""
        return replace(self, parts=self._apply(_empty, (rows,), {}), viewed=False)

    def scaled(self, weights: np.ndarray, *, lazy: bool) -> Self:
        """The matrix with each column multiplied by its weight. If `lazy`, no copy of it is kept."""
        matrix = replace(self, parts=self._apply(_scale, (), {"weights": weights.astype(np.float32)}), viewed=False)
        return matrix if lazy else matrix._kept()

    def made_of(self, sets: Sequence[np.ndarray], makers: Sequence[Callable[..., Any]], edges: np.ndarray) -> Self:
        """The matrix whose blocks are made of sets of ascending rows, each by its own call."""
        parts = [Call(make, part) for make, part in zip(makers, self.gather(sets), strict=True)]
        return replace(self, parts=parts, edges=edges, viewed=False)._kept()

    def apart(self) -> list[Self]:
        """Each block as a matrix of its own."""
        sizes = np.diff(self.edges)
        return [replace(self, parts=[part], edges=np.array([0, n])) for part, n in zip(self.parts, sizes, strict=True)]

    def read(self) -> Self:
        """The same blocks, kept in this process for many passes."""
        return replace(self, parts=self._compute(self.parts), streamed=False)

    def load(self) -> sp.csr_array:
        """The whole matrix, in this process."""
        return sp.vstack(self._compute(self.parts), format="csr")

    def with_sample(self, rows: np.ndarray, work: Callable[[sp.csr_array], Result]) -> Result:
        """Run one long task on a block made of `rows`, where the counts are. Here it can use this process's threads."""
        return work(_stack(*self._compute(*self._pieces([rows], None))))

    def gather(self, sets: Sequence[np.ndarray], columns: np.ndarray | None = None) -> list[Call]:
        """The part with each set of ascending rows."""
        return [Call(_stack, *pieces) for pieces in self._pieces(sets, columns)]

    def _apply(self, function: Callable, by_row: Sequence, shared: dict, which: slice = slice(None)) -> list[Call]:
        return [
            Call(partial(function, **shared), part, *(a(rows) if callable(a) else a[rows] for a in by_row))
            for part, rows in zip(self.parts[which], slices(self.edges)[which], strict=True)
        ]

    def _pieces(self, sets: Sequence[np.ndarray], columns: np.ndarray | None) -> list[list[Call]]:
        by_part = (tasks.pieces_of(rows, self.edges).items() for rows in sets)
        return [[Call(take, self.parts[index], rows, columns) for index, rows in own] for own in by_part]

    def _rows_per_block(self, n_rows: int, n_columns: int) -> float:
        n_blocks = np.ceil(n_rows * n_columns / ENTRIES_PER_BLOCK / threads.available()) * threads.available()
        return n_rows / n_blocks

    def _compute(self, parts: Sequence[Any]) -> list[Any]:
        return threads.run(tasks.made, parts)

    def _kept(self) -> Self:
        return self if self.streamed else self.read()


def from_matrix(matrix: Any, *, streamed: bool = False) -> Blocks:
    """Blocks of a CSR matrix, or of anything else whose rows can be sliced. Nothing is read or copied yet."""
    n_rows, n_columns = matrix.shape
    edges = cut_by_size(n_rows, n_columns)
    parts = [Call(_read, matrix, int(a), int(b)) for a, b in pairwise(edges)]
    return Blocks(parts, edges, n_columns, streamed, viewed=sp.issparse(matrix))


def cut_by_size(n_rows: int, n_columns: int, n_entries: int = 0) -> np.ndarray:
    """The edges of blocks of the usual size, or of `n_entries` if that is more."""
    return _cut(n_rows, max(n_entries, ENTRIES_PER_BLOCK) / n_columns)


def from_block(*blocks: sp.csr_array) -> Blocks:
    """A block that is already in memory, or several, one above the other."""
    edges = np.cumsum([0, *(block.shape[0] for block in blocks)])
    return Blocks([_stack(block) for block in blocks], edges, blocks[0].shape[1])


def in_blocks(block: sp.csr_array) -> Blocks:
    """Views of a block, so that each thread has some."""
    edges = _cut(block.shape[0], block.shape[0] / threads.available())
    return from_block(*(_view(block, run.start, run.stop) for run in slices(edges)))


def as_csr(block: Any) -> sp.csr_array:
    """A dense or sparse block of any number type as CSR, sorted and without stored zeros. The input is not changed."""
    if not sp.issparse(block):
        block = np.asarray(block)
        return sp.csr_array(block.astype(_float_type(block), copy=False))
    block = block if isinstance(block, sp.csr_array) else sp.csr_array(block)
    if block.dtype.itemsize not in (4, 8) or not block.has_canonical_format or not block.data.all():
        block = block.astype(_float_type(block), copy=True)
        block.sum_duplicates()
        block.eliminate_zeros()
    return block


def with_values(block: sp.csr_array, values: np.ndarray) -> sp.csr_array:
    """The block's pattern with other values."""
    return assemble(values, block.indices, block.indptr, block.shape[1])


def at_nonzeros(block: sp.csr_array, by_row: np.ndarray) -> np.ndarray:
    """Each row's value, once for each of its nonzeros."""
    return np.repeat(by_row, np.diff(block.indptr))


def _float_type(block: Any) -> type:
    return np.float32 if np.can_cast(block.dtype, np.float32) else np.float64


def _cut(n_rows: int, rows_per_block: float) -> np.ndarray:
    return np.append(np.arange(0, n_rows, TILE * int(np.ceil(rows_per_block / TILE))), n_rows)


def _read(matrix: Any, start: int, stop: int) -> sp.csr_array:
    return as_csr(_view(matrix, start, stop) if sp.issparse(matrix) else matrix[start:stop])


def _view(matrix: Any, start: int, stop: int) -> sp.csr_array:
    indptr = matrix.indptr[start : stop + 1]
    own = slice(indptr[0], indptr[-1])
    return assemble(matrix.data[own], matrix.indices[own], indptr - indptr[0], matrix.shape[1])


def assemble(values: np.ndarray, indices: np.ndarray, indptr: np.ndarray, n_columns: int) -> sp.csr_array:
    """A block on these very arrays. SciPy's constructor would copy those that are views of the user's matrix."""
    block = sp.csr_array((len(indptr) - 1, n_columns), dtype=np.float32)
    block.data, block.indices, block.indptr = values, indices, indptr
    return block


def take(block: sp.csr_array, rows: np.ndarray, columns: np.ndarray | None) -> sp.csr_array:
    """Some ascending rows, and any columns."""
    if len(rows) < block.shape[0]:
        block = block[rows]
    return block if _is_whole(columns, block.shape[1]) else block[:, columns].sorted_indices()


def _is_whole(columns: np.ndarray | None, n_columns: int) -> bool:
    return columns is None or np.array_equal(columns, np.arange(n_columns))


def _zero(block: sp.csr_array, columns: np.ndarray) -> sp.csr_array:
    return as_csr(with_values(block, np.where(columns[block.indices], 0, block.data)))


def _empty(block: sp.csr_array, rows: np.ndarray) -> sp.csr_array:
    return as_csr(with_values(block, np.where(at_nonzeros(block, rows), 0, block.data))) if rows.any() else block


def _scale(block: sp.csr_array, weights: np.ndarray) -> sp.csr_array:
    return with_values(block, block.data * weights[block.indices])


def _stack(*pieces: sp.csr_array) -> sp.csr_array:
    block = pieces[0] if len(pieces) == 1 else sp.vstack(pieces, format="csr")
    # One set of types, so that each loop is compiled once.
    indices, indptr = (array.astype(np.int32, copy=False) for array in (block.indices, block.indptr))
    return assemble(block.data.astype(np.float32, copy=False), indices, indptr, block.shape[1])
