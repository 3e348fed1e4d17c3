"""Grouping rows and moving columns."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp


def indicator(codes: np.ndarray, n_groups: int, weights: np.ndarray | None = None) -> sp.csr_array:
    """The matrix [groups, n] that adds up the rows of each group."""
    weights = np.ones(len(codes), np.float32) if weights is None else weights
    return sp.csr_array((weights, (codes, np.arange(len(codes)))), shape=(n_groups, len(codes)))


def slices(edges: np.ndarray) -> list[slice]:
    """The runs between consecutive edges."""
    return [slice(int(start), int(stop)) for start, stop in pairwise(edges)]


def swap_columns(first: int, second: int, *arrays: np.ndarray) -> None:
    """In place, in each array."""
    for array in arrays:
        array[:, [first, second]] = array[:, [second, first]]
