"""What the batches of a cohort have in common."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from nsf._core.runtime import chunks
from nsf._core.runtime.arrays import indicator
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

    @cached_property
    def sizes(self) -> np.ndarray:
        """[B]."""
        return np.bincount(self.codes)

    def centered(self, column: np.ndarray) -> np.ndarray:
        """Less the mean of each batch, [U]."""
        return column - (np.bincount(self.codes, column) / self.sizes)[self.codes]

    def damp(self, values: np.ndarray) -> None:
        """Shrink each direction of centered values [U, D], in place, to the share of its variance within batches.

        That is the regression of the values, less their batch's mean, on the values. Unlike that difference it is one
        map for all, so equal compositions stay equal, and a patient with more tumor still gets more of that domain.
        """

        def moments(run: slice) -> np.ndarray:
            part = values[run].astype(np.float64)
            return np.vstack([indicator(self.codes[run], len(self.sizes)) @ part, part.T @ part])

        sums, total = np.split(chunks.summed(moments, len(values)), [len(self.sizes)])
        within = total - (sums.T / self.sizes) @ sums
        slopes = np.linalg.lstsq(total, within)[0].astype(values.dtype)
        chunks.filled(values, lambda run: values[run] @ slopes)
