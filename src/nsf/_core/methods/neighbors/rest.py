"""Which spatial factors a shard leaves out of a round: those that have settled there, or that it hardly has."""

from typing import NamedTuple, Self

import numpy as np

from nsf._core.methods.neighbors.laws import SpatialLaw

_ROUNDS = 2  # then a factor is tried again, since the others have moved


class Rest(NamedTuple):
    """What a shard notes of each spatial factor. A step writes the first two."""

    divergence: np.ndarray  # from the prior, [T]
    motion: np.ndarray  # the variance of its last step, weighted by its counts, times their mean, [T]
    log_kernel: np.ndarray  # under which it was last fitted, [3, T]
    rounds_left: np.ndarray  # of its rest, with this one, [T]

    @classmethod
    def first(cls, n_factors: int) -> Self:
        """All are awake."""
        return cls(np.zeros(n_factors), np.full(n_factors, np.inf), np.full((3, n_factors), -1.0), np.zeros(n_factors))

    @property
    def awake(self) -> np.ndarray:
        """The factors of this round."""
        return np.flatnonzero(self.rounds_left == 0)

    def for_next_round(self, law: SpatialLaw) -> Self:
        """A factor rests if its last step moved next to no counts, and while its kernel stays within a step."""
        rounds_left = np.where(self.rounds_left > 0, self.rounds_left - 1, _ROUNDS * (self.motion < law.least_motion))
        rounds_left *= law.search.is_near(law.log_kernel, self.log_kernel)
        log_kernel = np.where(rounds_left > 0, self.log_kernel, law.log_kernel)
        return self._replace(log_kernel=log_kernel, rounds_left=rounds_left)
