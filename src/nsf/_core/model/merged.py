"""A fit seen through groups of its factors. Each group carries the counts of all its members."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsf._core.model.fitted import Fit, Posterior


@dataclass(frozen=True, kw_only=True)
class Merged(Fit):
    """The loadings and the factors are those of the M groups. The posterior is still that of the L parts.

    A group's genes are the mean of its parts' over the tissue, so this describes a fit, and cannot predict from it.
    """

    parts: Fit
    weights: np.ndarray  # of each part in each group; 1 if it is alone, and all 0 if it is in none, [L, M]

    @classmethod
    def of(cls, fit: Fit, members: np.ndarray, totals: np.ndarray) -> Self:
        """From which group each factor is in [L, M], and the factors' sums. Only nonnegative ones can share a group."""
        weights, loadings = 1.0 * members, fit.loadings @ members
        for group in np.flatnonzero(members.sum(0) > 1):
            sizes = fit.loadings.sum(0) * members[:, group]
            weights[:, group] = sizes / sizes.sum()
            loadings[:, group] = fit.loadings @ (totals * members[:, group]) / (totals @ weights[:, group])
        return cls(**vars(replace(fit, loadings=loadings, evidence=None)), parts=fit, weights=weights)

    @property
    def is_background(self) -> np.ndarray:
        """Which groups no cell makes any of, [M]."""
        return ~self.parts.is_background @ self.weights == 0

    @property
    def genes_only(self) -> Self:
        """Without all that is as long as the data."""
        return replace(super().genes_only, parts=self.parts.genes_only)

    def factors(self, posterior: Posterior) -> np.ndarray:
        """[n, M]."""
        return self.parts.factors(posterior) @ self.weights

    def factor_at(self, rows: np.ndarray, factor: int) -> np.ndarray:
        """One group's, [n]."""
        weights = self.weights[:, factor]
        return sum(
            (weights[part] * self.parts.factor_at(rows, part) for part in np.flatnonzero(weights).tolist()),
            np.zeros(()),
        )

    def own_at(self, rows: np.ndarray | slice) -> np.ndarray:
        """[n, M]."""
        return self.parts.own_at(rows) @ self.weights

    def factor_sd(self, posterior: Posterior) -> np.ndarray:
        """As if the parts were independent. They compete for counts, so this errs on the wide side."""
        return np.sqrt(self.parts.factor_sd(posterior) ** 2 @ self.weights**2)
