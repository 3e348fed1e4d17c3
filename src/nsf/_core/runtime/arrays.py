"""Grouping and ordering rows, and the leading singular vectors."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

FEW = 200
"""So many evenly spread values stand for all, to within a tenth of their spread."""


def indicator(codes: np.ndarray, n_groups: int, weights: np.ndarray | None = None) -> sp.csr_array:
    """The matrix [groups, n] that adds up the rows of each group."""
    weights = np.ones(len(codes), np.float32) if weights is None else weights
    return sp.csr_array((weights, (codes, np.arange(len(codes)))), shape=(n_groups, len(codes)))


def by_code(codes: np.ndarray, n_groups: int = 0) -> list[np.ndarray]:
    """The rows of each group, of which there are at least so many."""
    members = indicator(codes, max(n_groups, codes.max(initial=0) + 1))
    return np.split(members.indices, members.indptr[1:-1])


def inverted(order: np.ndarray) -> np.ndarray:
    """Where each item stands in a permutation."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def ranks(values: np.ndarray) -> np.ndarray:
    """Where each value would stand if they were sorted. Of equal ones, the first comes first."""
    return inverted(np.argsort(values, kind="stable"))


def slices(edges: np.ndarray) -> list[slice]:
    """The runs between consecutive edges."""
    return [slice(int(start), int(stop)) for start, stop in pairwise(edges)]


def runs_of(codes: np.ndarray) -> list[slice]:
    """The runs of equal codes, which are not negative."""
    return slices(np.flatnonzero(np.diff(codes, prepend=-1, append=-1)))


def some_rows(n: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """All of `n`, or so many at random, in order."""
    return np.arange(n) if n <= most else np.sort(rng.choice(n, most, replace=False))


def leading_svd(
    times: Callable[[np.ndarray], np.ndarray],
    transposed_times: Callable[[np.ndarray], np.ndarray],
    basis: np.ndarray,
    n_iterations: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, s and V by subspace iteration from a random basis."""
    for _ in range(n_iterations):
        left = times(basis)
        squares, axes = np.linalg.eigh((exact := left.astype(np.float64)).T @ exact)  # far quicker than QR
        left = (exact @ (axes / np.sqrt(squares.clip(0) + 1e-12 * squares[-1] + 1e-300))).astype(left.dtype)
        basis, singular, rotation = np.linalg.svd(transposed_times(left), full_matrices=False)
    return left @ rotation.T, singular, basis
