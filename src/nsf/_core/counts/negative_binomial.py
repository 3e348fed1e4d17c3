"""The negative binomial with mean μ and shape φ, in the parts that a fit can compute separately.

    log p(y) + log y! − y log μ = [log Γ(y + φ) − log Γ(φ) − y log φ] − (y + φ) log(1 + μ / φ)

The bracket needs only a tally of each gene's counts. The last term needs every entry, the zeros too.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import digamma, gammaln

from nsf._core.counts.blocks import Blocks
from nsf._core.runtime.lanes import padded

SHAPE_RANGE = (0.01, 1000.0)
_ENTRIES_AT_ONCE = 2**17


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
    """One pass over all entries, in dense pieces that fit the cache. `activity` is ν times the factors, [N, P]."""
    shared = {"loadings": padded(loadings), "effects": effects.astype(np.float32), "shape": shape.astype(np.float32)}
    return _join(counts.map(_mix_block, activity, batches, **shared))


def _mix_block(block: sp.csr_array, activity: np.ndarray, batches: np.ndarray, **shared: np.ndarray) -> Mixed:
    n_rows = 2 ** int(np.clip(np.log2(_ENTRIES_AT_ONCE / block.shape[1]), 3, 8))  # divides a tile
    pieces = (slice(start, start + n_rows) for start in range(0, len(activity), n_rows))
    return _join([_mix_dense(block[rows].toarray(), activity[rows], batches[rows], **shared) for rows in pieces])


def _mix_dense(
    y: np.ndarray,
    activity: np.ndarray,
    batches: np.ndarray,
    loadings: np.ndarray,
    effects: np.ndarray,
    shape: np.ndarray,
) -> Mixed:
    effect = effects[batches] if len(effects) > 1 else effects
    odds = (activity @ loadings.T) * (effect / shape)  # μ / φ
    logs, damped = np.log1p(odds), 1 / (1 + odds)
    y += shape
    log_likelihood = -float(np.vdot(y, logs))
    multiplier = y * damped / shape
    slope = (1 - multiplier - logs).sum(0).astype(np.float64)
    odds *= damped
    information = np.einsum("ij,ij->j", odds, odds).astype(np.float64) / 2
    multiplier *= effect
    return Mixed(
        multiplier @ loadings, (multiplier.T @ activity).astype(np.float64), log_likelihood, slope, information
    )


def _join(parts: list[Mixed]) -> Mixed:
    by_observation, *sums = zip(*parts, strict=True)
    return Mixed(np.concatenate(by_observation), *(np.sum(each, 0) for each in sums))


class Tally(NamedTuple):
    """How often each gene has each nonzero count."""

    genes: np.ndarray
    counts: np.ndarray
    repeats: np.ndarray

    @classmethod
    def of(cls, counts: Blocks) -> Self:
        """Tally a matrix."""
        keys, repeats = map(np.concatenate, zip(*counts.map(_tally_block), strict=True))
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
    return np.unique(block.indices.astype(np.int64) << 32 | block.data.view(np.uint32), return_counts=True)
