"""The factors that come back: what short fits of thinned counts agree on."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform

from nsf._core.model.postprocess import correlations
from nsf._core.runtime.arrays import indicator

_LEAST_STABILITY = 0.85  # above `SAME`: a loose cluster is pieces that each fit cuts another way
SAME = 0.8
"""The correlation from which two factors are one. Thinned copies of a factor keep more, and its kin have less."""


@dataclass(frozen=True)
class ShortFit:
    """Factors at the sample's observations, each with a mean of 1, and what goes with them."""

    factors: np.ndarray  # [n, L]
    loadings: np.ndarray  # [J, L]
    effects: np.ndarray  # [B, J]

    @property
    def n_factors(self) -> int:
        """L."""
        return self.loadings.shape[1]

    def take(self, columns: np.ndarray) -> Self:
        """Some of the factors."""
        return type(self)(self.factors[:, columns], self.loadings[:, columns], self.effects)


def agreed(runs: list[ShortFit], n_factors: int | None = None) -> ShortFit:
    """The means of the clusters that most runs have a factor in; or of the `n_factors` that the most runs have."""
    factors, loadings = np.hstack([run.factors for run in runs]), np.hstack([run.loadings for run in runs])
    tree = linkage(squareform(1 - correlations(factors, factors), checks=False), "average")
    n_clusters = max(1 + int((tree[:, 2] > 1 - SAME).sum()), n_factors or 1)
    members = indicator(cut_tree(tree, n_clusters).ravel(), n_clusters).toarray().T
    n_runs = members.reshape(len(runs), -1, n_clusters).any(1).sum(0)  # a run's twins add up to one factor
    means = ShortFit(factors @ members / members.sum(0), loadings @ members / n_runs, mean_effects(runs))
    scores = correlations(means.factors, factors).reshape(n_clusters, len(runs), -1).max(2).mean(1).clip(0, 1)
    order = np.lexsort((-scores, -n_runs))
    comes_back = (n_runs > len(runs) / 2) & (scores >= _LEAST_STABILITY)
    return means.take(order[:n_factors] if n_factors else order[comes_back[order]])


def mean_effects(runs: list[ShortFit]) -> np.ndarray:
    """Their geometric mean."""
    return np.exp(np.mean([np.log(run.effects) for run in runs], axis=0))
