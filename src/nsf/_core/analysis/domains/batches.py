"""What the batches of a cohort have in common."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsf._core.runtime import chunks
from nsf._core.space.geometry import Locations


@dataclass(frozen=True)
class Batches:
    """Of the locations, numbered without gaps."""

    codes: np.ndarray  # [U]

    @classmethod
    def at(cls, locations: Locations, of_observation: np.ndarray) -> Self:
        """A location that several batches share counts for the last."""
        codes = np.zeros(len(locations.points), of_observation.dtype)
        np.maximum.at(codes, locations.of_observation, of_observation)
        return cls((np.cumsum(np.bincount(codes) > 0) - 1)[codes])

    def centered(self, values: np.ndarray) -> np.ndarray:
        """Values, [U] or [U, D], less the means of their batches. Those of a single batch are left as they are."""
        if not self.codes.any():
            return values
        means = np.apply_along_axis(lambda column: np.bincount(self.codes, column) / np.bincount(self.codes), 0, values)
        return chunks.filled(np.empty_like(values), lambda run: values[run] - means[self.codes[run]])

    def damp(self, values: np.ndarray) -> None:
        """Shrink each direction of centered values [U, D], in place, to the share of its variance within batches.

        That is the regression of the values, less their batch's mean, on the values. Unlike that difference it is one
        map for all, so equal compositions stay equal, and a patient with more tumor still gets more of that domain.
        """
        if self.codes.any():
            slopes = np.linalg.lstsq(chunks.products(values), chunks.products(self.centered(values)))[0]
            chunks.filled(values, lambda run: values[run] @ slopes)
