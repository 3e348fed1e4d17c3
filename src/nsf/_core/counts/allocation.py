"""The pass over the nonzeros that divides each count among the factors."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import TILE, Blocks
from nsf._core.counts.logarithm import log
from nsf._core.runtime.jit import compiled, inlined
from nsf._core.runtime.lanes import WIDTH, add, aligned, load, splat, store, store_totals

_TINY = np.float32(1e-20)  # added to a rate, so that a count over it still fits float32
_PIECE = 4 * WIDTH  # nonzeros: their genes are read twice, and so many stay in the first cache meanwhile


class Allocation(NamedTuple):
    """With rates λ = F Wᵀ and R = y / λ at the nonzeros."""

    by_observation: np.ndarray  # c = F ⊙ (R W), [N, P]
    by_gene: np.ndarray  # g = W ⊙ (Rᵀ F), [J, P]
    log_rate: float  # Σ y log λ
    squared: np.ndarray  # Σ_j y π² for the shares π = F W / λ, [N, P]; empty unless it was asked for


def allocate(
    counts: Blocks, factors: np.ndarray, loadings: np.ndarray, *, squared: bool = False, by_gene: bool = True
) -> Allocation:
    """Given float32 factors F [N, P] and loadings W [J, P]. Without `by_gene` those sums are 0."""
    parts = counts.map(_allocate_block, factors, loadings=loadings, squared=squared, summed=by_gene)
    by_observation, sums, log_rate, squares = zip(*parts, strict=True)
    return Allocation(_joined(by_observation), sum(sums) * loadings, sum(log_rate), _joined(squares))


def by_gene(block: sp.csr_array, factors: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """The g of one block."""
    return _allocate_block(block, factors, loadings, squared=False, summed=True)[1] * loadings


def _joined(parts: tuple[np.ndarray, ...]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, out=aligned(sum(map(len, parts)), parts[0].shape[1]))


def _allocate_block(
    block: sp.csr_array, factors: np.ndarray, loadings: np.ndarray, squared: bool, summed: bool
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    (n_rows, width), by_gene, log_rates = factors.shape, np.zeros(loadings.shape), np.zeros(WIDTH)
    by_observation, squares = aligned(n_rows, width), aligned(n_rows * squared, width)
    table = aligned(len(loadings), 1 + summed, width, fill=0)
    table[:, 0] = loadings
    work = np.zeros(_PIECE, np.uint32), aligned(2, _PIECE + WIDTH, fill=0)
    _sweep(block.indptr, block.indices, block.data, factors, table, *work, by_observation, squares, by_gene, log_rates)
    return by_observation, by_gene, log_rates.sum(), squares


@compiled
def _sweep(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    factors: np.ndarray,
    table: np.ndarray,
    genes: np.ndarray,
    piece: np.ndarray,
    by_observation: np.ndarray,
    squares: np.ndarray,
    by_gene: np.ndarray,
    log_rates: np.ndarray,
) -> None:
    """The table has each gene's loadings and, if they are wanted, then its sums over this tile of rows.

    A row is taken in pieces. `genes` has where those of a piece begin in the table, and `piece` their counts and
    ratios. Its length is rounded up with counts of 0, in whatever genes were there before.
    """
    (n_rows, width), step, summed = factors.shape, table.shape[1] * table.shape[2], table.shape[1] > 1
    for i in range(n_rows):
        log_rate = splat(0)
        for column in range(0, width, WIDTH):
            store(by_observation, (i, column), splat(0))
            if len(squares):
                store(squares, (i, column), splat(0))
        for start in range(indptr[i], indptr[i + 1], _PIECE):
            n = min(indptr[i + 1] - start, _PIECE)
            for k in range(n):
                genes[k], piece[0, k] = indices[np.uintp(start + k)] * step, values[np.uintp(start + k)]
            store(piece, (0, n), splat(0))
            for k in range(0, n, 8):
                a = b = c = d = e = f = g = h = splat(0)
                for column in range(0, width, WIDTH):
                    own = load(factors, (i, column))
                    a, b = a + own * _at(table, genes, k, column), b + own * _at(table, genes, k + 1, column)
                    c, d = c + own * _at(table, genes, k + 2, column), d + own * _at(table, genes, k + 3, column)
                    e, f = e + own * _at(table, genes, k + 4, column), f + own * _at(table, genes, k + 5, column)
                    g, h = g + own * _at(table, genes, k + 6, column), h + own * _at(table, genes, k + 7, column)
                store_totals(piece, (1, k), (a, b, c, d, e, f, g, h))
            for k in range(0, n, WIDTH):
                counts, rates = load(piece, (0, k)), load(piece, (1, k)) + _TINY
                store(piece, (1, k), counts / rates)
                log_rate += counts * log(rates)
                if len(squares):
                    store(piece, (0, k), counts / rates / (counts + _TINY))
            for column in range(0, width, WIDTH):
                own = load(factors, (i, column))
                a = b = splat(0)
                for k in range(0, n, 2):
                    first, second = splat(piece[1, np.uintp(k)]), splat(piece[1, np.uintp(k + 1)])
                    a, b = a + first * _at(table, genes, k, column), b + second * _at(table, genes, k + 1, column)
                    if summed:
                        add(table, (0, 0, genes[np.uintp(k)] + width + column), first * own)
                        add(table, (0, 0, genes[np.uintp(k + 1)] + width + column), second * own)
                add(by_observation, (i, column), own * (a + b))
                if len(squares):
                    a = splat(0)
                    for k in range(n):
                        part = own * _at(table, genes, k, column)
                        a += (part * piece[1, k]) * (part * piece[0, k])
                    add(squares, (i, column), a)
        add(log_rates, 0, log_rate)
        if summed and ((i + 1) % TILE == 0 or i + 1 == n_rows):
            for j in range(len(table)):
                for column in range(0, width, WIDTH):
                    add(by_gene, (j, column), load(table, (j, 1, column)))
                    store(table, (j, 1, column), splat(0))


@inlined
def _at(table: np.ndarray, genes: np.ndarray, k: int, column: int) -> Any:
    return load(table, (0, 0, genes[np.uintp(k)] + column))
