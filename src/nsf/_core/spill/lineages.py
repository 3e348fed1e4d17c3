"""The factors in groups that one cell makes together. Spill can be seen only between such lineages."""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from nsf._core.model.postprocess import normalized

# Measured on the pancreas and the brain; docs/benchmarks.md has tissues that took no part.
_ONE_LINEAGE, _PER_SHARE = 1.2, 1.6  # for `together` + this times `held`: spill alone leaves up to 1.15
_ALIKE = 0.22  # `overlap`: excitatory and inhibitory neurons have a quarter, neurons and astrocytes a fifth
_SHARED = 0.95  # `together`, from which a lineage makes another's factor too, as many make that of cell division
_FLAT = 0.5  # of the genes, in effect: the factors of cell types have under a quarter


class Mixing(NamedTuple):
    """Sums over cells of the counts of one factor (the row) times the share of another, all [L, L]."""

    within: np.ndarray  # in the same cell
    between: np.ndarray  # in its neighbors
    leading: np.ndarray  # in the same cell, weighted by the first's share, and with rows that sum to one

    @classmethod
    def of(cls, counts: np.ndarray, graph: sp.csr_array) -> Self:
        """From the counts of each factor [n, L], and weights of the neighbors that sum to one."""
        counts = counts.astype(np.float64) + 1e-12
        shares = normalized(counts, 1)
        between = counts.T @ (graph @ shares) + 1e-30
        return cls(counts.T @ shares, (between + between.T) / 2, normalized((counts * shares).T @ shares, 1))


def background(mixing: Mixing, profiles: np.ndarray) -> np.ndarray:
    """The factors that are spread over most genes, unlike the others, and are a lesser part of cells of most kinds.

    Probes bind off target and spots are misread, whatever the gene and the cell. `profiles` [J, L] sum to one.
    """
    shares = normalized(mixing.within.sum(1), 0)
    breadth = np.exp(-(profiles * np.log(profiles + 1e-30)).sum(0)) / len(profiles)
    is_flat = breadth > _FLAT
    if shares[is_flat].sum() > 0.5 or np.median(breadth[~is_flat]) > _FLAT / 2:
        return np.zeros(len(shares), bool)
    return is_flat & (np.median(mixing.leading[~is_flat], axis=0) > shares / 4)


def grouped(mixing: Mixing, profiles: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Whether each lineage has each of the `factors` of a mask, [G, L]. The two most akin are joined while any are.

    Factors of two lineages are `together` in a cell less often than in two neighbors, neither is `held` much by the
    other's cells, and their genes have little `overlap`.
    """
    sizes = mixing.within.sum(1)
    lead = np.diag(mixing.within) / sizes  # a program that is never much of a cell must not tie two lineages together
    weights = mixing.between * np.outer(lead, lead) ** 2
    held = mixing.leading / np.diag(mixing.leading)
    together, held = mixing.within / mixing.between, np.maximum(held, held.T)
    members = np.eye(len(sizes))[factors]
    overlaps = _overlap(profiles[:, factors])[np.triu_indices(len(members), 1)]
    usual = np.quantile(overlaps, 0.25) if len(overlaps) else 0  # from the genes that all cells have
    while len(members) > 1:
        pooled = [members @ (weights * each) @ members.T / (members @ weights @ members.T) for each in (together, held)]
        overlap = (_overlap(normalized(profiles @ (members * sizes * lead).T, 0)) - usual) / (1 - usual + 1e-9)
        are_akin = (pooled[0] + _PER_SHARE * pooled[1] >= _ONE_LINEAGE) | (overlap >= _ALIKE)
        kinship = np.triu(are_akin * (pooled[0] + _PER_SHARE * np.maximum(pooled[1], overlap)), 1)
        if not kinship.any():
            break
        first, second = np.unravel_index(kinship.argmax(), kinship.shape)
        members[first] += members[second]
        members = np.delete(members, second, 0)
    return members > 0


def made(mixing: Mixing, members: np.ndarray) -> np.ndarray:
    """Whether each lineage makes each factor: its `members`, and what its cells have as much as their neighbors."""
    return members | (members @ mixing.within > _SHARED * (members @ mixing.between)) & members.any(0)


def _overlap(profiles: np.ndarray) -> np.ndarray:
    """The share of their counts that two profiles have in the same genes."""
    return 1 - cdist(profiles.T, profiles.T, "cityblock") / 2
