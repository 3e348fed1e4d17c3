"""The pass over the nonzeros that shares each count out among the factors."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nsf._core.blocks import TILE, Blocks
from nsf._core.jit import compiled
from nsf._core.lanes import WIDTH, load, padded, splat, store, total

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
    # One plane of all genes for each vector of factors: the loops work on a plane at a time.
    planes = loadings.reshape(len(loadings), -1, WIDTH).swapaxes(0, 1).reshape(-1, WIDTH)
    if isinstance(counts, Blocks):
        parts = counts.map(_allot_block, factors, planes=planes, squared=squared)
    else:
        parts = [_allot_block(counts, factors, planes, squared)]
    by_observation, by_plane, log_rate, squares = zip(*parts, strict=True)
    by_gene = sum(by_plane).swapaxes(0, 1).reshape(loadings.shape) * loadings
    return Allotment(np.concatenate(by_observation), by_gene, sum(log_rate), np.concatenate(squares))


def _allot_block(
    block: sp.csr_array, factors: np.ndarray, planes: np.ndarray, squared: bool
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    by_observation, squares = np.empty_like(factors), np.empty_like(factors if squared else factors[:0])
    by_row = (a.reshape(len(a), factors.shape[1] // WIDTH, WIDTH) for a in (factors, by_observation, squares))
    planes, tile_sum = (padded(a).reshape(-1, block.shape[1], WIDTH) for a in (planes, np.zeros_like(planes)))
    by_plane = np.zeros(planes.shape)
    log_rate = _sweep(block.indptr, block.indices, block.data, *by_row, planes, tile_sum, by_plane)
    return by_observation, by_plane, log_rate, squares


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
    n_rows, n_vectors, _ = factors.shape
    ratios = np.empty(loadings.shape[1], np.float32)
    terms = np.empty((len(ratios), WIDTH), np.float32)
    log_rate = 0.0
    for i in range(n_rows):
        genes, counts = indices[indptr[i] : indptr[i + 1]], values[indptr[i] : indptr[i + 1]]
        n = len(genes)
        # Short inner loops are slow, so the loop over the row's nonzeros is always the innermost.
        for v in range(n_vectors):
            factor = load(factors, (i, v))
            for k in range(n):
                term = factor * load(loadings, (v, genes[k]))
                if v > 0:
                    term += load(terms, k)
                if v < n_vectors - 1:
                    store(terms, k, term)
                else:
                    ratios[k] = total(term)
        row_log_rate = np.float32(0)
        for k in range(n):
            rate = ratios[k] + _TINY
            row_log_rate += counts[k] * _log(rate)
            ratios[k] = counts[k] / rate
        log_rate += row_log_rate
        for v in range(n_vectors):
            factor = load(factors, (i, v))
            even, odd = splat(0), splat(0)  # two sums in turn, so that neither waits for the last addition
            for k in range(n):
                gene, ratio = (v, genes[k]), ratios[k]
                even, odd = odd, even + ratio * load(loadings, gene)
                store(tile_sum, gene, load(tile_sum, gene) + ratio * factor)
            store(by_observation, (i, v), factor * (even + odd))
            if len(squares):
                even, odd = splat(0), splat(0)
                for k in range(n):
                    part = ratios[k] * factor * load(loadings, (v, genes[k]))
                    even, odd = odd, even + part * part * (np.float32(1) / counts[k])
                store(squares, (i, v), even + odd)
        if (i + 1) % TILE == 0 or i + 1 == n_rows:
            _flush(tile_sum.reshape(-1), by_gene.reshape(-1))
    return log_rate


@compiled
def _flush(partial: np.ndarray, whole: np.ndarray) -> None:
    for k in range(len(partial)):
        whole[k] += partial[k]
        partial[k] = 0


@compiled
def _log(x: np.float32) -> np.float32:
    """The logarithm without a library call, so that the loop around it vectorizes.

    x = 2ᵉ f with f in [√½, √2), and log f = 2 artanh((f − 1) / (f + 1)) by its series.
    """
    bits = np.float32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - 0x3F3504F3) >> 23)
    fraction = np.int32(bits - (exponent << 23)).view(np.float32)
    z = (fraction - np.float32(1)) / (fraction + np.float32(1))
    square = z * z
    series = np.float32(2) + square * (np.float32(2 / 3) + square * (np.float32(2 / 5) + square * np.float32(2 / 7)))
    return np.float32(exponent) * np.float32(0.6931471805599453) + z * series
