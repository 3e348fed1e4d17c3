"""What the counts say of each factor of a fit, and how much it takes to be sure."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

CHANCE, SURE = 2.0, 4.0
"""Standard errors: what chance often gives, and what it gives to hardly one in ten thousand."""
SIGNIFICANT = 0.05
"""The customary level of a test."""
COLUMNS = ("log2_fold_change", "ci_low", "ci_high", "pvalue")
"""What a table tells of a tested change."""


@dataclass(frozen=True)
class Evidence:
    """All [L]. Only a search gives `stability` and `is_grown`."""

    spatial_share: np.ndarray  # of the factor's variance; 0 where the spatial part is not real
    spatial_ceiling: np.ndarray  # the largest share that the counts leave plausible
    is_noise: np.ndarray
    origin: np.ndarray  # its place in the model, before the factors were ordered
    stability: np.ndarray | None = None
    is_grown: np.ndarray | None = None

    def reordered(self, order: np.ndarray) -> Self:
        """For the factors in another order."""
        columns = (getattr(self, field.name) for field in fields(self))
        return type(self)(*(None if column is None else column[order] for column in columns))  # type: ignore[arg-type]
