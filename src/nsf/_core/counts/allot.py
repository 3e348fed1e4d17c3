"""The pass over the nonzeros that shares each count out among the factors."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import TILE, Blocks
from nsf._core.counts.logarithm import log
from nsf._core.runtime.jit import compiled
from nsf._core.runtime.lanes import WIDTH, load, padded, splat, store, total

_TINY = np.float32(1e-20)


class Allotment(NamedTuple):
    """With rates λ = F Wᵀ and R = y / λ at the nonzeros."""

    by_observation: np.ndarray  # c = F ⊙ (R W), [N, P]
    by_gene: np.ndarray  # g = W ⊙ (Rᵀ F), [J, P]
    log_rate: float  # Σ y log λ
    squared: np.ndarray  # Σ_j y π² for the shares π = F W / λ, [N, P]; empty unless it was asked for


def allot(
    counts: Blocks | sp.csr_array, factors: np.ndarray, loadings: np.ndarray, *, squared: bool = False
) -> Allotment:
    """Allot the counts, given float32 factors F [N, P] and loadings W [J, P]."""
    if isinstance(counts, Blocks):
        parts = counts.map(_allot_block, factors, loadings=loadings, squared=squared)
    else:
        parts = [_allot_block(counts, factors, loadings, squared)]
    by_observation, by_gene, log_rate, squares = zip(*parts, strict=True)
    return Allotment(np.concatenate(by_observation), sum(by_gene) * loadings, sum(log_rate), np.concatenate(squares))


def _allot_block(
    block: sp.csr_array, factors: np.ndarray, loadings: np.ndarray, squared: bool
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    by_observation, squares = np.empty_like(factors), np.empty_like(factors if squared else factors[:0])
    by_gene = np.zeros(loadings.shape)
    arrays = factors, by_observation, squares, padded(loadings), padded(by_gene), by_gene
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
    last = n_vectors - 1
    ratios = np.empty(len(loadings), np.float32)
    log_rate = 0.0
    for i in range(n_rows):
        genes, counts = indices[indptr[i] : indptr[i + 1]], values[indptr[i] : indptr[i + 1]]
        n, row = len(genes), i * n_vectors
        ratios[:n] = _TINY
        for v in range(0, n_vectors - 1, 2):
            first, second = load(factors, row + v), load(factors, row + v + 1)
            for k in range(n):
                gene = genes[k] * n_vectors + v
                ratios[k] += total(first * load(loadings, gene) + second * load(loadings, gene + 1))
        if n_vectors % 2:
            first = load(factors, row + last)
            for k in range(n):
                ratios[k] += total(first * load(loadings, genes[k] * n_vectors + last))
        row_log_rate = np.float32(0)
        for k in range(n):
            row_log_rate += counts[k] * log(ratios[k])
            ratios[k] = counts[k] / ratios[k]
        log_rate += np.float64(row_log_rate)
        for v in range(0, n_vectors - 1, 2):
            first, second = load(factors, row + v), load(factors, row + v + 1)
            first_sum, second_sum = splat(0), splat(0)
            for k in range(n):
                gene, ratio = genes[k] * n_vectors + v, ratios[k]
                first_sum += ratio * load(loadings, gene)
                second_sum += ratio * load(loadings, gene + 1)
                left, right = load(tile_sum, gene), load(tile_sum, gene + 1)
                store(tile_sum, gene, left + ratio * first)
                store(tile_sum, gene + 1, right + ratio * second)
            store(by_observation, row + v, first * first_sum)
            store(by_observation, row + v + 1, second * second_sum)
        if n_vectors % 2:
            first, first_sum = load(factors, row + last), splat(0)
            for k in range(n):
                gene, ratio = genes[k] * n_vectors + last, ratios[k]
                first_sum += ratio * load(loadings, gene)
                store(tile_sum, gene, load(tile_sum, gene) + ratio * first)
            store(by_observation, row + last, first * first_sum)
        for v in range(n_vectors if len(squares) else 0):
            factor, square_sum = load(factors, row + v), splat(0)
            for k in range(n):
                part = ratios[k] * factor * load(loadings, genes[k] * n_vectors + v)
                square_sum += part * part * (np.float32(1) / counts[k])
            store(squares, row + v, square_sum)
        if (i + 1) % TILE == 0 or i + 1 == n_rows:
            _flush(tile_sum.reshape(-1), by_gene.reshape(-1))
    return log_rate


@compiled
def _flush(partial: np.ndarray, whole: np.ndarray) -> None:
    for k in range(len(partial)):
        whole[k] += partial[k]
        partial[k] = 0
