"""The parameters of the priors, which all shards share. They follow sums that the shards report."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from nsf._core.methods.neighbors.kernel_search import KernelSearch
from nsf._core.methods.neighbors.priors import Powers
from nsf._core.runtime.lanes import width_for

_VARIANCE_RANGE = (0.1, 4.0)  # on shallow counts s² would go to zero and flatten the factor
_SLOPE_PRECISION = 1.0


@dataclass(frozen=True)
class NonspatialLaw:
    """N(center, spread) for each nonspatial factor."""

    center: np.ndarray
    spread: np.ndarray

    saved = ("center", "spread")

    @classmethod
    def standard(cls, n_factors: int) -> Self:
        """N(0, 1)."""
        return cls(np.zeros(n_factors, np.float32), np.ones(n_factors, np.float32))

    @classmethod
    def of(cls, sums: Powers) -> Self:
        """The one that suits a posterior."""
        center = sums.mean / sums.n
        return cls(
            center.astype(np.float32), np.clip(sums.square / sums.n - center**2, *_VARIANCE_RANGE).astype(np.float32)
        )

    def widened(self, factors: np.ndarray) -> Self:
        """With the largest spread for the factors of a mask."""
        return replace(self, spread=np.where(factors, np.float32(_VARIANCE_RANGE[1]), self.spread))


@dataclass(frozen=True)
class SpatialLaw:
    """The kernels and trends of the spatial factors."""

    search: KernelSearch
    log_kernel: np.ndarray  # [3, T]
    coefficients: np.ndarray  # [S, 1 + D, T]
    least_motion: np.ndarray | float = 0.0  # under which a factor has settled, as `Rest` measures it

    saved = ("log_kernel", "coefficients")

    @classmethod
    def first(cls, search: KernelSearch, boxes: np.ndarray, n_factors: int) -> Self:
        """Before any data."""
        n_sections, _, n_dimensions = boxes.shape
        coefficients = np.zeros((n_sections, 1 + n_dimensions, n_factors), np.float32)
        return cls(search, search.start.repeat(n_factors, 1), coefficients)

    def in_lanes(self, factors: np.ndarray) -> Self:
        """That of some factors. Spare lanes have the first kernel and no trend."""
        n_spare = width_for(len(factors)) - len(factors)
        log_kernel = np.hstack([self.log_kernel[:, factors], self.search.start.repeat(n_spare, 1)])
        coefficients = np.zeros((*self.coefficients.shape[:2], log_kernel.shape[1]), np.float32)
        coefficients[..., : len(factors)] = self.coefficients[..., factors]
        return replace(self, log_kernel=log_kernel, coefficients=coefficients)

    def trials(self) -> list[np.ndarray]:
        """The log parameters whose scores `with_scores` needs."""
        return self.search.trials(self.log_kernel)

    def with_scores(self, scores: np.ndarray) -> Self:
        """After a step of the kernels."""
        return replace(self, log_kernel=self.search.step(self.log_kernel, scores))

    def widened(self, factors: np.ndarray) -> Self:
        """With the kernel of a rare factor for those of a mask."""
        log_kernel = self.log_kernel.copy()
        log_kernel[:, np.flatnonzero(factors)] = self.search.rare
        return replace(self, log_kernel=log_kernel)

    def with_products(self, products: np.ndarray) -> Self:
        """With the trend of generalized least squares. The slopes have a weak prior, for flat or tiny sections.

        It stays as it is in a section where the factor is at rest in some shard.
        """
        ridge = np.diag([1e-9] + [_SLOPE_PRECISION] * (products.shape[-2] - 1))
        is_known, coefficients = ~np.isnan(products[..., 0, 0]), self.coefficients.copy()
        known = products[is_known]
        coefficients.swapaxes(1, 2)[is_known] = np.linalg.solve(known[..., :-1] + ridge, known[..., -1:])[..., 0]
        return replace(self, coefficients=coefficients)


Laws = dict[str, Any]
"""By the role of their prior."""
