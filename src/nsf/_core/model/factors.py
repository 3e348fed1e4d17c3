"""A fit's factors at some observations, made a column or a run of rows at a time. All at once they may not fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from nsf._core.model.fitted import Fit, Posterior
from nsf._core.runtime import chunks

Result = TypeVar("Result")

_ROWS_AT_ONCE = 2**13


@dataclass(frozen=True)
class Factors:
    """Posterior means, on the scale of the fit."""

    fit: Fit
    rows: np.ndarray  # of the fit, [N]

    def each(self, function: Callable[[np.ndarray, slice], Result]) -> list[Result]:
        """`function` of the factors [n, L] in each run of these observations, and of that run."""
        fit, rows = self.fit, self.rows
        return chunks.each(
            lambda run: function(fit.factors(fit.posterior.take(rows[run])), run), len(rows), _ROWS_AT_ONCE
        )

    def column(self, factor: int) -> np.ndarray:
        """[N]."""
        return self.fit.factors(self._posterior(factor))

    def sd(self, factor: int) -> np.ndarray:
        """The posterior standard deviation of a column, [N]."""
        return self.fit.factor_sd(self._posterior(factor))

    def as_share(self, factor: int, column: np.ndarray) -> np.ndarray:
        """A nonnegative column, or its standard deviation, in LDA style: as a share of each observation's counts."""
        return column * self.fit.loadings.sum(0)[factor] / self._depths

    @cached_property
    def _depths(self) -> np.ndarray:
        weights = self.fit.loadings.sum(0)
        return np.concatenate(self.each(lambda factors, _: (factors * weights).sum(1)))

    def _posterior(self, factor: int) -> Posterior:
        whole = self.fit.posterior
        return Posterior(whole.mean[:, factor], whole.variance[:, factor]).take(self.rows)
