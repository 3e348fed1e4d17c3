"""The pass over the nonzeros that shares each count out among the factors."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import TILE, Blocks
from nsf._core.counts.logarithm import log
from nsf._core.runtime.jit import compiled
from nsf._core.runtime.lanes import WIDTH, load, padded, splat, store, totals

_TINY = np.float32(1e-20)


class Allotment(NamedTuple):
    """With rates λ = F Wᵀ and R = y / λ at the nonzeros."""

    by_observation: np.ndarray  # c = F ⊙ (R W), [N, P]
    by_gene: np.ndarray  # g = W ⊙ (Rᵀ F), [J, P]
    log_rate: float  # Σ y log λ
    squared: np.ndarray  # Σ_j y π² for the shares π = F W / λ, [N, P]; empty unless it was asked for


def allot(
    counts: Blocks | sp.csr_array,
    factors: np.ndarray,
    loadings: np.ndarray,
    *,
    squared: bool = False,
    by_gene: bool = True,
) -> Allotment:
    """Allot the counts, given float32 factors F [N, P] and loadings W [J, P]. Without `by_gene` those sums are 0."""
    if isinstance(counts, Blocks):
        parts = counts.map(_allot_block, factors, loadings=loadings, squared=squared, summed=by_gene)
    else:
        parts = [_allot_block(counts, factors, loadings, squared, by_gene)]
    by_observation, sums, log_rate, squares = zip(*parts, strict=True)
    return Allotment(_joined(by_observation), sum(sums) * loadings, sum(log_rate), _joined(squares))


def _joined(parts: tuple[np.ndarray, ...]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _allot_block(
    block: sp.csr_array, factors: np.ndarray, loadings: np.ndarray, squared: bool, summed: bool
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    by_observation, squares = np.empty_like(factors), np.empty_like(factors if squared else factors[:0])
    by_gene = np.zeros(loadings.shape)
    arrays = factors, by_observation, squares, padded(loadings), padded(by_gene if summed else by_gene[:0]), by_gene
    vectors = (array.reshape(-1, WIDTH) for array in arrays)
    return by_observation, by_gene, _sweep(block.indptr, block.indices, block.data, *vectors), squares


@compiled
def _sweep(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    factors: np.ndarray,
    by_observation: np.ndarray,
    squares: np.ndarray,
    loadings: np.ndarray,
    tile_sum: np.ndarray,
    by_gene: np.ndarray,
) -> float:
    """The matrices are runs of vectors. The loop over a row's nonzeros is innermost, and takes two vectors a time."""
    n_rows = len(indptr) - 1
    n_vectors = len(factors) // n_rows
    last, room = n_vectors - 1, len(loadings) // n_vectors + WIDTH
    ratios, inverses = np.empty(room, np.float32), np.empty(room, np.float32)
    genes = np.zeros(room, np.uint32)  # the first vector of each nonzero's gene
    log_rate = 0.0
    for i in range(n_rows):
        columns, counts = indices[indptr[i] : indptr[i + 1]], values[indptr[i] : indptr[i + 1]]
        n, row = len(columns), i * n_vectors
        for k in range(n):
            genes[k] = columns[k] * n_vectors
        _rates(factors, row, n_vectors, loadings, genes, n, ratios)
        row_log_rate = np.float32(0)
        for k in range(n):
            row_log_rate += counts[k] * log(ratios[k])
            ratios[k] = counts[k] / ratios[k]
        log_rate += np.float64(row_log_rate)
        for v in range(0, n_vectors - 1, 2):
            first, second = load(factors, row + v), load(factors, row + v + 1)
            first_sum, second_sum = splat(0), splat(0)
            for k in range(n):
                gene, ratio = np.intp(genes[k]) + v, ratios[k]
                first_sum += ratio * load(loadings, gene)
                second_sum += ratio * load(loadings, gene + 1)
                if len(tile_sum):
                    left, right = load(tile_sum, gene), load(tile_sum, gene + 1)
                    store(tile_sum, gene, left + ratio * first)
                    store(tile_sum, gene + 1, right + ratio * second)
            store(by_observation, row + v, first * first_sum)
            store(by_observation, row + v + 1, second * second_sum)
        if n_vectors % 2:
            first, first_sum = load(factors, row + last), splat(0)
            for k in range(n):
                gene, ratio = np.intp(genes[k]) + last, ratios[k]
                first_sum += ratio * load(loadings, gene)
                if len(tile_sum):
                    store(tile_sum, gene, load(tile_sum, gene) + ratio * first)
            store(by_observation, row + last, first * first_sum)
        for k in range(n if len(squares) else 0):
            inverses[k] = np.float32(1) / counts[k]
        for v in range(n_vectors if len(squares) else 0):
            factor, square_sum = load(factors, row + v), splat(0)
            for k in range(n):
                part = ratios[k] * factor * load(loadings, np.intp(genes[k]) + v)
                square_sum += part * part * inverses[k]
            store(squares, row + v, square_sum)
        if (i + 1) % TILE == 0 or i + 1 == n_rows:
            _flush(tile_sum.reshape(-1), by_gene.reshape(-1))
    return log_rate


@compiled
def _rates(
    factors: np.ndarray, row: int, n_vectors: int, loadings: np.ndarray, genes: np.ndarray, n: int, out: np.ndarray
) -> None:
    """λ at a row's nonzeros, eight at a time. Those past the last are of whatever genes were there before."""

    def two(k: int, v: int) -> Any:
        gene = np.intp(genes[np.uintp(k)]) + v
        return load(factors, row + v) * load(loadings, gene) + load(factors, row + v + 1) * load(loadings, gene + 1)

    def one(k: int, v: int) -> Any:
        return load(factors, row + v) * load(loadings, np.intp(genes[np.uintp(k)]) + v)

    for k in range(0, n, WIDTH):
        a, b, c, d, e, f, g = k + 1, k + 2, k + 3, k + 4, k + 5, k + 6, k + 7
        rates = splat(_TINY)
        for v in range(0, n_vectors, 2):
            if v + 1 < n_vectors:
                rates += totals(
                    (two(k, v), two(a, v), two(b, v), two(c, v), two(d, v), two(e, v), two(f, v), two(g, v))
                )
            else:
                rates += totals(
                    (one(k, v), one(a, v), one(b, v), one(c, v), one(d, v), one(e, v), one(f, v), one(g, v))
                )
        store(out, k // WIDTH, rates)


@compiled
def _flush(partial: np.ndarray, whole: np.ndarray) -> None:
    for k in range(len(partial)):
        whole[k] += partial[k]
        partial[k] = 0
