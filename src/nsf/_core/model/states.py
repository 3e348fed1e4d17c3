"""Factors that are mixtures of several profiles, in shares that each observation has for itself."""

from typing import NamedTuple

import numpy as np


class States(NamedTuple):
    """The cells of a type differ. With only their mean, other types would be called in to explain how."""

    profiles: np.ndarray  # columns that sum to one, [J, states]
    owners: np.ndarray  # the factor of each, ascending
    shares: np.ndarray  # of its factor's counts, on average

    @property
    def members(self) -> np.ndarray:
        """What sums the states of each factor, [states, L]."""
        return np.eye(self.owners[-1] + 1, dtype=np.float32)[self.owners]

    @property
    def means(self) -> np.ndarray:
        """The factors' profiles, [J, L]."""
        return (self.profiles * self.shares) @ self.members
