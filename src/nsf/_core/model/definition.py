"""What is fitted, and what is known of its factors beforehand."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np

Link = Literal["exp", "log1p", "identity", "softplus"]
PSEUDOCOUNT = 0.05
"""ε: like so many more counts of each factor in each observation."""


@dataclass(frozen=True)
class Model:
    """All of the paper's models: they differ in `n_spatial`, `link` and `likelihood`.

    The link says how factors f and loadings W give the expected data at size factor 1:

    - "exp": e^f Wᵀ with W ≥ 0, the nonnegative models;
    - "log1p": f Wᵀ + offset models log(1 + normalized counts);
    - "identity": f Wᵀ + offset, for continuous data;
    - "softplus": log(1 + exp(f Wᵀ)), MEFISTO's Poisson rate.
    """

    n_factors: int
    n_spatial: int
    link: Link = "exp"
    likelihood: str = "poisson"
    kernel: Any = "matern32"  # a name, or a TFP kernel
    length_scale: float | None = None  # fixed, in the user's unit
    graded: bool = False  # a spatial factor may be mostly nugget
    learns_roles: bool = False  # all are fitted as spatial; the counts then say which are
    learns_number: bool = False  # `n_factors` is then a stand-in until it is known
    cell_types: bool = False  # whether its factors are, and so are there or not in each cell

    @property
    def nonnegative(self) -> bool:
        """Whether factors and loadings are nonnegative."""
        return self.link == "exp"

    @property
    def searches(self) -> bool:
        """Whether its factors are searched for before the fit."""
        return self.learns_number or self.learns_roles

    @property
    def is_hybrid(self) -> bool:
        """Whether it has factors of both roles from the start."""
        return 0 < self.n_spatial < self.n_factors

    def with_factors(self, n_factors: int) -> Self:
        """For a model whose factors are all spatial, or none: the same with another number."""
        return replace(self, n_factors=n_factors, n_spatial=n_factors if self.n_spatial else 0)


class Anchor(NamedTuple):
    """It holds the factors to what they were found as. Without it a weak one drifts off, or dies."""

    profiles: np.ndarray  # columns that sum to one, [J, L]
    weights: np.ndarray  # of each profile, where the counts that its factor is allocated weigh 1, [L]
    pseudocounts: np.ndarray  # ε, [L]
    is_rare: np.ndarray  # whether it is absent from most observations, and so needs the widest prior, [L]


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


@dataclass(frozen=True)
class Reference:
    """Loadings to hold fixed."""

    loadings: np.ndarray  # [J, L]
    offsets: np.ndarray  # [J]
    estimate_batch_effects: bool
    states: States | None = None  # of which they are the means
