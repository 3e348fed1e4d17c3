"""From nonnegative factors to expected counts: μ_ij = ν_i β_bj Σ_l F_il w_jl, for the batch b of observation i.

Every update takes μ, or a sum of it, from here. The factors come as their *activity* ν F, by observation [n, L] or
summed in each batch [B, L], so that no sum needs the zeros of the counts.
"""

from typing import NamedTuple, Self

import numpy as np

from nsf._core.model import batch_effects


class Expectation(NamedTuple):
    """The genes' side of μ."""

    loadings: np.ndarray  # W, [J, L]
    effects: np.ndarray  # β, [B, J]

    def counts(self, activity: np.ndarray, batches: np.ndarray | slice = slice(None)) -> np.ndarray:
        """μ, [n, J]. Without `batches`, the activity has a row for each batch."""
        return activity @ self.loadings.T * self.effects[batches]

    def in_batch(self, batch: int) -> np.ndarray:
        """β_bj w_jl: what a unit of activity gives there, [J, L]."""
        return self.loadings * self.effects[batch][:, None]

    def factor_exposure(self) -> np.ndarray:
        """Σ_j β_bj w_jl: the counts that a unit of activity gives, [B, L]."""
        return self.effects @ self.loadings

    def loading_exposure(self, activity: np.ndarray) -> np.ndarray:
        """Σ_b β_bj a_bl: the counts that a unit of each loading gives, [J, L]."""
        return self.effects.T @ activity

    def free_effects(self, observed: np.ndarray, activity: np.ndarray, *, center: bool) -> np.ndarray:
        """The β that suits each batch's `observed` counts [B, J], with no bounds."""
        return batch_effects.estimate(observed, self.counts(activity) / self.effects, center=center)

    def with_effects(self, observed: np.ndarray, activity: np.ndarray, *, center: bool, strict: bool = False) -> Self:
        """With the `batch_effects.technical` part of that."""
        effects = self.free_effects(observed, activity, center=center)
        return self._replace(effects=batch_effects.technical(effects, self.loadings * activity.sum(0), strict=strict))
