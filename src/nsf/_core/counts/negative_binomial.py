"""The negative binomial with mean μ and shape φ, in the parts that a fit can compute separately.

    log p(y) + log y! − y log μ = [log Γ(y + φ) − log Γ(φ) − y log φ] − (y + φ) log(1 + μ / φ)

The bracket needs only a tally of each gene's counts. The last term needs every entry, the zeros too.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import digamma, gammaln

from nsf._core.counts.blocks import TILE, Blocks
from nsf._core.counts.logarithm import ONE, log1p
from nsf._core.runtime.jit import compiled
from nsf._core.runtime.threads import CACHED_ENTRIES

SHAPE_RANGE = (0.01, 1000.0)
"""Below it a gene is all bursts, and above it no different from the Poisson."""
FIRST_SHAPE = 10.0
"""Near enough to the Poisson, under which the start was fitted."""
_FEWEST_ROWS = 32  # or reading the loadings would cost more than multiplying by them


class Mixed(NamedTuple):
    """Sums with the posterior mean u = (y + φ) / (μ + φ) of each entry's gamma multiplier."""

    by_observation: np.ndarray  # (β u) W, [N, P]
    by_gene: np.ndarray  # (β u)ᵀ activity, [J, P]
    log_likelihood: float  # of the last term
    slope: np.ndarray  # of the last term in φ, less Σ y / φ, [J]
    information: np.ndarray  # about log φ, [J]


def mix(
    counts: Blocks,
    activity: np.ndarray,
    batches: np.ndarray,
    loadings: np.ndarray,
    effects: np.ndarray,
    shape: np.ndarray,
) -> Mixed:
    """One pass over all entries. `activity` is ν times the factors, [N, P]. The padding of the results is zero."""
    arrays = {"by_factor": loadings.T, "effects": effects, "shape": shape}
    shared = {name: np.ascontiguousarray(array, np.float32) for name, array in arrays.items()}
    by_observation, *sums = zip(*counts.map(_mix_block, activity, batches, **shared), strict=True)
    return Mixed(np.concatenate(by_observation), *(np.sum(each, 0) for each in sums))


def _mix_block(
    block: sp.csr_array,
    activity: np.ndarray,
    batches: np.ndarray,
    by_factor: np.ndarray,
    effects: np.ndarray,
    shape: np.ndarray,
) -> Mixed:
    """BLAS does the three products with `by_factor` = Wᵀ, in dense pieces that stay in the cache between them."""
    n_factors, n_genes = by_factor.shape
    n_rows = min(TILE, 2 ** int(np.log2(max(CACHED_ENTRIES / n_genes, _FEWEST_ROWS))))  # divides a tile
    by_observation, by_gene = np.zeros_like(activity), np.zeros((activity.shape[1], n_genes))
    sums, buffer = np.zeros((3, n_genes)), np.empty((n_rows, n_genes), np.float32)
    for start in range(0, len(activity), n_rows):
        rows = slice(start, start + n_rows)
        own, indptr = activity[rows, :n_factors], block.indptr[start : rows.stop + 1]
        piece = np.matmul(own, by_factor, out=buffer[: len(own)])
        sums += _to_weights(piece, indptr, block.indices, block.data, batches[rows], effects, shape)
        by_observation[rows, :n_factors] = piece @ by_factor.T
        by_gene[:n_factors] += own.T @ piece
    log_likelihood, slope, information = sums
    return Mixed(by_observation, by_gene.T.copy(), float(log_likelihood.sum()), slope, information)


@compiled
def _to_weights(
    piece: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    batches: np.ndarray,
    effects: np.ndarray,
    shape: np.ndarray,
) -> np.ndarray:
    """In place, μ / β becomes β u. Returns each gene's log likelihood, slope and information.

    A row's counts are spread out first, so that the loop over its genes has no branch and vectorizes.
    """
    n_rows, n_genes = piece.shape
    sums, y = np.zeros((3, n_genes), np.float32), np.zeros(n_genes, np.float32)
    inverse = ONE / shape
    for i in range(n_rows):
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):  # unsigned indices need no test for wrapping
            y[np.uint32(indices[k])] = values[k]
        row, effect = piece[i], effects[batches[i] if len(effects) > 1 else 0]
        for j in range(n_genes):
            odds, observed_odds = row[j] * effect[j] * inverse[j], y[j] * inverse[j]  # μ / φ and y / φ
            log, damped = log1p(odds), ONE / (ONE + odds)
            row[j] = effect[j] * (ONE + observed_odds) * damped
            sums[0, j] -= (y[j] + shape[j]) * log
            sums[1, j] += (odds - observed_odds) * damped - log  # 1 − u without cancellation
            sums[2, j] += np.float32(0.5) * (odds * damped) ** 2
            y[j] = 0
    return sums


class Tally(NamedTuple):
    """How often each gene has each nonzero count."""

    genes: np.ndarray
    counts: np.ndarray
    repeats: np.ndarray

    @classmethod
    def of(cls, counts: Blocks) -> Self:
        """Tally a matrix."""
        return cls._of_keys(counts.map(_tally_block))

    @classmethod
    def joined(cls, tallies: list[Self]) -> Self:
        """That of several matrices together."""
        return cls._of_keys([(_keys(each.genes, each.counts.astype(np.float32)), each.repeats) for each in tallies])

    @classmethod
    def _of_keys(cls, parts: list[tuple[np.ndarray, np.ndarray]]) -> Self:
        keys, repeats = map(np.concatenate, zip(*parts, strict=True))
        keys, inverse = np.unique(keys, return_inverse=True)
        values = keys.astype(np.uint32).view(np.float32).astype(np.float64)
        return cls(keys >> 32, values, np.bincount(inverse, repeats))

    def log_likelihood(self, shape: np.ndarray) -> float:
        """The bracket, summed."""
        phi = shape[self.genes]
        return float(self.repeats @ (gammaln(self.counts + phi) - gammaln(phi) - self.counts * np.log(phi)))

    def next_shape(self, shape: np.ndarray, mixed: Mixed) -> np.ndarray:
        """A step of Fisher scoring on log φ."""
        phi = shape[self.genes]
        bracket = np.bincount(self.genes, self.repeats * (digamma(self.counts + phi) - digamma(phi)), len(shape))
        step = shape * (bracket + mixed.slope) / (mixed.information + 1)
        return np.clip(shape * np.exp(np.clip(step, -0.5, 0.5)), *SHAPE_RANGE)


def _tally_block(block: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(_keys(block.indices, block.data), return_counts=True)


def _keys(genes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return genes.astype(np.int64) << 32 | counts.view(np.uint32)
