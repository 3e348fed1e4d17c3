"""What is fitted, and to what."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from nsf._core.blocks import Blocks
from nsf._core.geometry import Locations, locate
from nsf._core.summaries import Totals, totals

Link = Literal["exp", "log1p", "identity", "softplus"]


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

    @property
    def nonnegative(self) -> bool:
        """Whether factors and loadings are nonnegative."""
        return self.link == "exp"


@dataclass(frozen=True)
class Dataset:
    """Checked input. An observation whose size factor is zero was not measured."""

    counts: Blocks  # [N, J]
    size_factors: np.ndarray  # ν, [N]
    coords: np.ndarray | None  # [N, D]
    sections: np.ndarray  # codes, [N]
    batches: np.ndarray  # codes, [N]
    n_sections: int = 1
    n_batches: int = 1

    @cached_property
    def locations(self) -> Locations:
        """The distinct locations."""
        assert self.coords is not None
        return locate(self.coords, self.sections, self.n_sections)

    @cached_property
    def totals(self) -> Totals:
        """Sums of the counts by observation, and by batch and gene."""
        return totals(self.counts, self.batches, self.n_batches)

    def learns_batches(self, reference: "Reference | None") -> bool:
        """Whether there are batch effects to estimate."""
        return self.n_batches > 1 if reference is None else reference.estimate_batch_effects

    def select(self, rows: np.ndarray, genes: np.ndarray | None = None) -> Self:
        """Some observations, by ascending index, and some genes."""
        return replace(
            self,
            counts=self.counts.select(rows, genes),
            size_factors=self.size_factors[rows],
            coords=None if self.coords is None else self.coords[rows],
            sections=self.sections[rows],
            batches=self.batches[rows],
        )


@dataclass(frozen=True)
class Reference:
    """Loadings to hold fixed."""

    loadings: np.ndarray  # [J, L]
    offsets: np.ndarray  # [J]
    estimate_batch_effects: bool
