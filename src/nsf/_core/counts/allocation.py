"""The pass over the nonzeros that divides each count among the factors."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import TILE, Blocks
from nsf._core.counts.logarithm import log
from nsf._core.runtime.jit import compiled
from nsf._core.runtime.lanes import WIDTH, aligned, load, load_two, splat, store, totals

_TINY = np.float32(1e-20)  # added to a rate, so that a count over it still fits float32
_PIECE = 16 * WIDTH  # nonzeros: their genes are read twice, and so many stay in the first cache meanwhile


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
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _allocate_block(
    block: sp.csr_array, factors: np.ndarray, loadings: np.ndarray, squared: bool, summed: bool
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    by_observation, squares = np.empty_like(factors), np.empty_like(factors if squared else factors[:0])
    by_gene = np.zeros(loadings.shape)
    table = aligned(len(loadings), 2, loadings.shape[1], fill=0)  # side by side, the two fill whole cache lines
    table[:, 0] = loadings
    vectors = (array.reshape(-1, WIDTH) for array in (factors, by_observation, squares, table))
    log_rate = _sweep(block.indptr, block.indices, block.data, *vectors, by_gene if summed else by_gene[:0])
    return by_observation, by_gene, log_rate, squares


@compiled
def _sweep(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    factors: np.ndarray,
    by_observation: np.ndarray,
    squares: np.ndarray,
    table: np.ndarray,
    by_gene: np.ndarray,
) -> float:
    """All but `by_gene` are runs of vectors. The table has each gene's loadings, and then its sums over this tile.

    The steps are inner functions because numba inlines those. Each works on a piece of a row, of n nonzeros.
    """
    n_rows, summed = len(indptr) - 1, len(by_gene) > 0
    n_vectors = len(factors) // n_rows
    counts, ratios = np.empty(_PIECE, np.float32), np.empty(_PIECE, np.float32)
    genes = np.zeros(_PIECE, np.uint32)  # where each nonzero's gene begins in the table

    def gene(k: int) -> Any:
        return np.intp(genes[np.uintp(k)])

    def find_rates(row: int, n: int) -> None:
        """λ into `ratios`, eight at a time. Those past the last are of whatever genes were there before."""
        for k in range(0, n, WIDTH):
            a = b = c = d = e = f = g = h = splat(0)
            for v in range(n_vectors):
                own = load(factors, row + v)
                a, b = a + own * load(table, gene(k) + v), b + own * load(table, gene(k + 1) + v)
                c, d = c + own * load(table, gene(k + 2) + v), d + own * load(table, gene(k + 3) + v)
                e, f = e + own * load(table, gene(k + 4) + v), f + own * load(table, gene(k + 5) + v)
                g, h = g + own * load(table, gene(k + 6) + v), h + own * load(table, gene(k + 7) + v)
            store(ratios, k // WIDTH, totals((a, b, c, d, e, f, g, h)) + _TINY)

    def share(place: int, ratio: np.float32, own: Any, read: Any) -> Any:
        """Add to the gene's sums, and return what to add to the row's."""
        part = ratio * read(table, place)
        if summed:
            store(table, place + n_vectors, read(table, place + n_vectors) + ratio * own)
        return part

    def share_out(row: int, n: int) -> None:
        """Two vectors at a time. An odd one goes along with the last two."""
        last = n_vectors - 1
        odd, odd_sum = load(factors, row + last), splat(0)
        for v in range(0, last, 2):
            two = load_two(factors, row + v)
            two_sum = 0 * two
            for k in range(n if v + 2 != last else 0):
                two_sum += share(gene(k) + v, ratios[k], two, load_two)
            for k in range(n if v + 2 == last else 0):
                place, ratio = gene(k) + v, ratios[k]
                two_sum += share(place, ratio, two, load_two)
                odd_sum += share(place + 2, ratio, odd, load)
            store(by_observation, row + v, load_two(by_observation, row + v) + two * two_sum)
        for k in range(n if n_vectors == 1 else 0):
            odd_sum += share(gene(k), ratios[k], odd, load)
        store(by_observation, row + last, load(by_observation, row + last) + odd * odd_sum)

    def add_squares(row: int, n: int) -> None:
        for k in range(n):
            counts[k] = np.float32(1) / counts[k]
        for v in range(n_vectors):
            own, square_sum = load(factors, row + v), load(squares, row + v)
            for k in range(n):
                part = ratios[k] * own * load(table, gene(k) + v)
                square_sum += part * part * counts[k]
            store(squares, row + v, square_sum)

    log_rate = 0.0
    for i in range(n_rows):
        row = i * n_vectors
        for v in range(n_vectors):
            store(by_observation, row + v, splat(0))
            if len(squares):
                store(squares, row + v, splat(0))
        for start in range(indptr[i], indptr[i + 1], _PIECE):
            n = min(indptr[i + 1] - start, _PIECE)
            for k in range(n):
                genes[k], counts[k] = indices[np.uintp(start + k)] * 2 * n_vectors, values[np.uintp(start + k)]
            find_rates(row, n)
            own_log_rate = np.float32(0)
            for k in range(n):
                own_log_rate += counts[k] * log(ratios[k])
                ratios[k] = counts[k] / ratios[k]
            log_rate += np.float64(own_log_rate)
            share_out(row, n)
            if len(squares):
                add_squares(row, n)
        if summed and ((i + 1) % TILE == 0 or i + 1 == n_rows):
            _flush(table.reshape(len(by_gene), 2, -1), by_gene)
    return log_rate


@compiled
def _flush(table: np.ndarray, by_gene: np.ndarray) -> None:
    for j in range(len(by_gene)):
        for k in range(by_gene.shape[1]):
            by_gene[j, k] += table[j, 1, k]
            table[j, 1, k] = 0
