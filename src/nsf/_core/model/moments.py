"""Sums over the observations that can be taken a chunk at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Moments:
    """Of each factor over `n` observations; all [L]."""

    n: int
    totals: np.ndarray
    weighted_totals: np.ndarray  # by the size factors
    squares: np.ndarray  # of the deviations from the mean

    @classmethod
    def of(cls, factors: np.ndarray, size_factors: np.ndarray) -> Self:
        """Over these rows."""
        totals = factors.sum(0)
        centered = factors - totals / max(len(factors), 1)
        return cls(len(factors), totals, size_factors @ factors, np.einsum("nl,nl->l", centered, centered))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Over the rows of all parts."""
        n, totals = sum(part.n for part in parts), np.sum([part.totals for part in parts], 0)
        squares = [part.squares + part.n * (part.mean - totals / n) ** 2 for part in parts if part.n]
        return cls(n, totals, np.sum([part.weighted_totals for part in parts], 0), np.sum(squares, 0))

    @property
    def mean(self) -> np.ndarray:
        """The average."""
        return self.totals / self.n

    @property
    def variance(self) -> np.ndarray:
        """Between the observations."""
        return self.squares / self.n
