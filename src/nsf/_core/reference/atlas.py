"""From the labelled cells of a reference to the profiles of its types."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
import scipy.sparse as sp

from nsf._core.model.postprocess import normalized
from nsf._core.runtime.arrays import indicator

_STATES, _MOST_STATES_IN_ALL = (3, 6), 72  # of a type, on few and on many genes; a pass takes as long as with all
_STATE_CELLS, _STATE_COUNTS = 15, 10  # cells, and counts for each gene: with fewer, a state would be mostly noise
_PSEUDOCOUNTS = 2.0  # of each gene: a type may well have a gene that its few cells did not show
_ADDED_CELLS = 3  # average ones of its type, which steady each state
_TYPE_VARIANCE = 0.1  # of a gene's logarithm in one type, between platforms
MARKERS = 15  # of each type: enough to tell it from its kin, and few beside the 2,000 most deviant genes
_LEAST_DISTANCE, _ERRORS = 0.002, 3.0  # the first, a squared distance of roots, takes a thousand counts to see


@dataclass(frozen=True)
class Atlas:
    """Each type has two cells or more."""

    cells: sp.csr_array  # [n, J]
    types: np.ndarray  # codes, [n]

    def of_genes(self, genes: np.ndarray) -> Self:
        """With some of the columns, ascending."""
        return self if len(genes) == self.cells.shape[1] else replace(self, cells=self.cells[:, genes])

    @property
    def n_types(self) -> int:
        """L."""
        return int(self.types.max()) + 1

    @cached_property
    def sums(self) -> np.ndarray:
        """The counts of each type, [J, L]."""
        return _sums(self.cells, self.types)

    @property
    def cell_sizes(self) -> np.ndarray:
        """The types' relative amounts of RNA. Dissociation and sectioning each change them, so only the root counts."""
        logs = np.log((self.sums.sum(0) + 1) / np.bincount(self.types)) / 2
        return np.exp(logs - logs.mean())

    @cached_property
    def profiles(self) -> np.ndarray:
        """Of the types, [J, L]."""
        return self._steadied(self.sums)

    def markers(self) -> np.ndarray:
        """A mask of the genes that say most about each type."""
        evidence = self.profiles * np.log(self.profiles / self.profiles.mean(1, keepdims=True))
        return np.isin(np.arange(len(evidence)), np.argsort(-evidence, axis=0, kind="stable")[:MARKERS])

    def reliability(self) -> np.ndarray:
        """For each gene, from 0 to 1: how far it differs between the types, beside what chance and a platform do."""
        between = np.log(self.profiles).var(1) + 1e-3
        return between / (between + _TYPE_VARIANCE + (1 / (self.sums + _PSEUDOCOUNTS)).mean(1))

    @cached_property
    def states(self) -> list[np.ndarray]:
        """Each type's profile, as the sum of those of its states [J, states]: as many clusters as it has cells for.

        The cells of a type differ. With only their mean, other types would be called in to explain how.
        """
        n_cells, n_genes = np.bincount(self.types), self.cells.shape[1]
        affordable = np.minimum(n_cells // _STATE_CELLS, self.sums.sum(0) // (_STATE_COUNTS * n_genes))
        most = min(np.clip(n_genes // (2 * self.n_types), *_STATES), _MOST_STATES_IN_ALL // self.n_types)
        wanted = np.minimum(affordable, most).clip(1).astype(int)
        sums = [_clustered(self.cells[self.types == code], n) for code, n in enumerate(wanted)]
        return [
            self._steadied((own + more * whole[:, None]) / (1 + more)) * normalized(own.sum(0) + 1, 0)
            for own, more, whole in zip(sums, _ADDED_CELLS / n_cells, self.sums.T, strict=True)
        ]

    def twins(self) -> Iterator[tuple[int, int]]:
        """The pairs of types whose profiles differ by next to nothing, or by no more than two halves of one type do."""
        turns = np.argsort(np.argsort(self.types, kind="stable")) % 2
        roots = np.sqrt(normalized(_sums(self.cells, 2 * self.types + turns), 0)).T.reshape(self.n_types, 2, -1)
        for left, right in combinations(range(self.n_types), 2):
            first, second = roots[left] - roots[right]  # their product has no part of the noise
            error = np.sqrt(((first - second) ** 4).sum() / 12)
            if first @ second < _LEAST_DISTANCE + _ERRORS * error:
                yield left, right

    def _steadied(self, counts: np.ndarray) -> np.ndarray:
        """Profiles in which a gene with few counts is near its average, and none is impossible."""
        average = normalized(self.sums, 0).mean(1, keepdims=True) + 1e-4 / len(counts)
        return normalized((counts + _PSEUDOCOUNTS) / (counts.sum(0) + _PSEUDOCOUNTS / average), 0)


def _sums(cells: sp.csr_array, codes: np.ndarray) -> np.ndarray:
    return (indicator(codes, codes.max() + 1, np.ones(len(codes))) @ cells).toarray().T


def _clustered(cells: sp.csr_array, n_clusters: int) -> np.ndarray:
    """The sums in each, [J, at most `n_clusters`]."""
    from nsf._core.methods.start import clusters

    codes = np.zeros(cells.shape[0], int)
    if n_clusters > 1:
        roots = np.sqrt(normalized(cells.toarray(), 1))
        codes = np.unique(clusters(roots - roots.mean(0), n_clusters, np.random.default_rng(0)), return_inverse=True)[1]
    return _sums(cells, codes)
