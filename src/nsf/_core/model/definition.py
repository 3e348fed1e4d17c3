"""What is fitted: a row for each factor, and what turns the factors into data."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any, Literal, NamedTuple, Self

import numpy as np

Link = Literal["exp", "log1p", "identity", "softplus"]

FREE, FIXED = 0.0, inf
"""The weights of a profile that says nothing, and of one that the counts cannot move."""
PSEUDOCOUNT = 0.05  # enough to keep a logarithm from sinking, and far under one real count
PULL_OF_TYPE, PULL_OF_EXTRA = -1 / 1600, -1 / 80
"""For a type that is seldom among others. An extra factor, learned on the slide, suits ordinary genes too well."""


class KernelBounds(NamedTuple):
    """Each parameter's lowest, first and highest value. A nonspatial factor has only an amplitude: its spread.

    The defaults are for the paper's factors, which are smooth.
    """

    length_scale: tuple[float, float, float] = 0.5, 4.0, inf  # in spacings; a shorter one is a nugget
    amplitude: tuple[float, float, float] = 0.3, 1.0, 2.0  # shallow counts would shrink it, and sharp edges inflate it
    nugget: tuple[float, float, float] = 0.001, 0.03, 0.25  # of the variance; with none, float32 cannot factor it


SMOOTH = KernelBounds()
FREE_NUGGET = KernelBounds(length_scale=(1.5, 4.0, inf), nugget=(0.001, 0.3, 0.97))
"""For a factor that may be hardly spatial. A short length scale could stand in for the nugget."""
CELL_TYPE = FREE_NUGGET._replace(amplitude=(2.0, 2.0, 2.0), nugget=(0.3, 0.3, 0.97))
"""A type is in a cell or not. On shallow counts, a narrower or smoother prior would blur cells that lie together."""
RARE = CELL_TYPE._replace(length_scale=(4.0, 4.0, 4.0), nugget=(0.5, 0.5, 0.5))
"""Its few observations would only make a learned kernel swing."""


class FactorPrior(NamedTuple):
    """What is known of one factor before the fit."""

    spatial: bool
    kernel: KernelBounds = SMOOTH
    profile: np.ndarray | None = None  # its loadings at a mean of about 1: the sum of those of its states, [J, states]
    weight: float = FREE  # of the profile, where the counts that the factor is allocated weigh 1
    sparse: bool = True  # whether loadings that are within their noise go toward zero
    pull: float = 0.0  # of an observation's counts: at each step it gains so much, or loses it and so its traces

    @property
    def is_wide(self) -> bool:
        """Whether it is absent from most observations, and so keeps the largest amplitude."""
        return self.kernel.amplitude == CELL_TYPE.amplitude

    @property
    def loadings(self) -> np.ndarray:
        """Those of its profile, [J]."""
        assert self.profile is not None
        return self.profile.sum(1)

    @property
    def pseudocount(self) -> float:
        """ε: like so many more of its counts in each observation. Those must not outweigh a rare factor's own."""
        return PSEUDOCOUNT * (min(self.loadings.sum(), 1) if self.is_wide else 1)


@dataclass(frozen=True)
class Model:
    """The paper's models, grown factors, a reference's types and a projection differ only in `factors`.

    The link says how factors f and loadings W give the expected data at size factor 1:

    - "exp": e^f Wᵀ with W ≥ 0, the nonnegative models;
    - "log1p": f Wᵀ + offset models log(1 + normalized counts);
    - "identity": f Wᵀ + offset, for continuous data;
    - "softplus": log(1 + exp(f Wᵀ)), MEFISTO's Poisson rate.
    """

    factors: tuple[FactorPrior, ...]  # the spatial ones first
    link: Link = "exp"
    likelihood: str = "poisson"
    kernel: Any = "matern32"  # a name, or a TFP kernel
    length_scale: float | None = None  # fixed for all, in the user's unit
    learns_roles: bool = False  # all are fitted as spatial; the counts then say which are
    learns_number: bool = False  # until it is known, the first factor stands for all
    seeks_spill: bool = True  # whether counts may be those of neighbors, or of a background
    offsets: np.ndarray | None = None  # that go with fixed profiles in a real-valued model, [J]
    is_new_batch: bool = False  # whether even a single batch has effects, against the profiles of other batches

    @property
    def n_factors(self) -> int:
        """L."""
        return len(self.factors)

    @property
    def n_spatial(self) -> int:
        """T."""
        return sum(factor.spatial for factor in self.factors)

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

    @property
    def is_fixed(self) -> bool:
        """Whether no loading is learned."""
        return all(factor.weight == FIXED for factor in self.factors)

    @property
    def has_free_nuggets(self) -> bool:
        """Whether its factors may be mostly nugget."""
        return all(factor.kernel.nugget[-1] > SMOOTH.nugget[-1] for factor in self.factors)

    @property
    def counts_by_share(self) -> bool:
        """Whether a factor's spatial share decides the importance, and not its role."""
        return self.has_free_nuggets or (self.learns_number and self.n_spatial == self.n_factors)

    def with_factors(self, n_factors: int, n_spatial: int | None = None, **changes: Any) -> Self:
        """With so many like the first, but for the `changes`. Given `n_spatial`, so many are spatial."""
        first = self.factors[0]._replace(**changes)
        n_spatial = n_factors * first.spatial if n_spatial is None else n_spatial
        return replace(self, factors=tuple(first._replace(spatial=index < n_spatial) for index in range(n_factors)))
