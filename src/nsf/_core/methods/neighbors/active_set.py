"""Which spatial factors a shard works on in a round: not those that have settled there, or that it hardly has."""

from typing import NamedTuple, Self

import numpy as np

from nsf._core.methods.neighbors.hyperparameters import are_near

_ROUNDS = 2  # that a factor is left out; then it is tried again, since the others have moved


class ActiveSet(NamedTuple):
    """What a shard notes of each spatial factor. A step writes the first two."""

    divergence: np.ndarray  # from the prior, [T]
    motion: np.ndarray  # the variance of its last step, weighted by its counts, times their mean, [T]
    kernels: np.ndarray  # under which it was last fitted, [3, T]
    rounds_left: np.ndarray  # that it is left out, with this one, [T]

    @classmethod
    def first(cls, n_factors: int) -> Self:
        """All are active."""
        return cls(np.zeros(n_factors), np.full(n_factors, np.inf), np.zeros((3, n_factors)), np.zeros(n_factors))

    @property
    def factors(self) -> np.ndarray:
        """Those of this round."""
        return np.flatnonzero(self.rounds_left == 0)

    def for_next_round(self, kernels: np.ndarray, least_motion: np.ndarray) -> Self:
        """A factor is left out if its last step moved next to no counts, and while its kernel stays within a step."""
        rounds_left = np.where(self.rounds_left > 0, self.rounds_left - 1, _ROUNDS * (self.motion < least_motion))
        rounds_left *= are_near(kernels, self.kernels)
        return self._replace(kernels=np.where(rounds_left > 0, self.kernels, kernels), rounds_left=rounds_left)
