"""Telling a gene that a group of observations never measured from one that it does not express."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import Blocks, with_values
from nsf._core.runtime.arrays import indicator

_SURE = 20  # expected detections, from which none at all is no accident
_NEARLY_NONE = 0.1  # of the expected detections
# A patient, a sex or a knockout lacks a few genes. It takes this many, and this share of the well detected ones.
_FEWEST, _PANEL = 3, 0.02
_OWN_GENES = 10  # a treatment turns genes on from nothing, but hardly so many off to the last count as well
_LEAST_Z = 6  # of the highest among thousands of correlations


class GenePanels(NamedTuple):
    """Which genes were measured where."""

    codes: np.ndarray  # [N]
    measured: np.ndarray  # [panels, J]

    def take(self, rows: np.ndarray, genes: np.ndarray) -> "GenePanels":
        """Some observations and some genes."""
        return GenePanels(self.codes[rows], self.measured[:, genes])


def detections(counts: Blocks, groups: np.ndarray, n_groups: int) -> np.ndarray:
    """In how many observations of each group each gene is not zero, [groups, J]."""
    return sum(counts.map(_detections, groups, n_groups=n_groups)).toarray()  # type: ignore[union-attr]


def _detections(block: sp.csr_array, groups: np.ndarray, n_groups: int) -> sp.csr_array:
    return indicator(groups, n_groups) @ with_values(block, np.ones(block.nnz))


def unmeasured(detected: np.ndarray) -> np.ndarray:
    """Which genes each group did not measure, from its `detections`; both [groups, J].

    Tissue that lacks a cell type has many genes with a few stray counts for each one that has none. A panel that lacks
    genes leaves exact zeros, in many genes at once. A gene is expected at the lowest rate that it has in another group.
    """
    depth = detected.sum(1, keepdims=True)
    rates = np.where(detected > 0, detected / np.maximum(depth, 1), np.inf)
    lowest, second = np.partition(rates, 1, axis=0)[:2]
    elsewhere = np.where(rates == lowest, second, lowest)
    expected = np.minimum(depth * np.where(np.isfinite(elsewhere), elsewhere, 0), detected.max(1, keepdims=True))
    zero = (detected == 0) & (depth > 0)
    absent = zero & (expected >= _SURE)
    stray = ~zero & (expected >= _SURE) & (detected <= _NEARLY_NONE * expected)
    absent &= (absent.sum(1) > stray.sum(1))[:, None]

    many, found = max(_PANEL * (detected.sum(0) >= _SURE).sum(), _FEWEST), np.zeros_like(absent)
    for groups in np.unique(zero[:, absent.any(0)], axis=1).T:  # those that seem to share a panel
        lacking = zero[groups].all(0) & detected.any(0)
        if (expected[np.ix_(groups, lacking)].sum(0) >= _SURE).sum() >= many:
            found[np.ix_(groups, lacking)] = True  # the rarer ones too
    return found


def is_mutual(absent: np.ndarray) -> bool:
    """Whether two groups each have many genes that the other lacks, as panels do that were designed apart."""
    kinds = np.unique(absent, axis=0).astype(np.float32)
    only = kinds @ (1 - kinds).T
    return bool(np.minimum(only, only.T).max() >= _OWN_GENES)


def is_a_program(genes: np.ndarray, sample: sp.csr_array) -> bool:
    """Whether the genes of a mask come and go together, and with no other gene.

    Genes that were added to a panel mark kinds of cell that its other genes mark too.
    """
    sample = with_values(sample, sample.data.astype(np.float64))
    own, others = sample[:, genes].toarray(), sample[:, ~genes]
    depths = others.sum(1)
    if not (depths.any() and own.any()):
        return False
    own = own[:, own.any(0)]
    own -= np.outer(depths, depths @ own / (depths @ depths))
    whole = own.sum(1)
    rest = whole[:, None] - own
    together = (own * rest).sum(0) / (np.linalg.norm(own, axis=0) * np.linalg.norm(rest, axis=0) + 1e-30)
    spreads = np.sqrt(np.maximum(others.power(2).sum(0) - (others.T @ depths) ** 2 / (depths @ depths), 1))
    with_others = others.T @ whole / (spreads * np.linalg.norm(whole) + 1e-30)
    return bool(np.median(together) > max(2 * with_others.max(), _LEAST_Z / np.sqrt(len(depths))))
