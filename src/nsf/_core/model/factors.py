"""A fit's factors at some observations, made a column or a run of rows at a time. All at once they may not fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from nsf._core.model.fitted import Fit, Posterior
from nsf._core.model.postprocess import Style
from nsf._core.runtime import chunks
from nsf._core.runtime.arrays import indicator
from nsf._core.runtime.threads import Result

Stat = Literal["mean", "sd"]

_ROWS_AT_ONCE = 2**13


@dataclass(frozen=True)
class Factors:
    """Posterior means or standard deviations."""

    fit: Fit
    rows: np.ndarray  # of the fit, [N]
    totals: np.ndarray  # the column sums over all fitted observations, [L]
    batches: np.ndarray | None = None  # of all fitted observations. Without them, shares leave out the batch effects

    def each(self, function: Callable[[np.ndarray, slice], Result]) -> list[Result]:
        """`function` of the means [n, L] on the fit's own scale in each run of these observations, and of that run."""
        return chunks.each(
            lambda run: function(self.fit.factors_at(self.rows[run]), run), len(self.rows), _ROWS_AT_ONCE
        )

    def scale(self, style: Style, means: np.ndarray, run: slice) -> np.ndarray:
        """What the means of a run are multiplied by in a style."""
        if not self.fit.nonnegative:
            return np.ones(1)
        return 1 / self.totals if style == "spde" else self._sizes(run) / self._depths_of(means, run)[:, None]

    def table(self, style: Style = "spde", stat: Stat = "mean") -> np.ndarray:
        """[N, L]."""
        fit, values = self.fit, np.empty((len(self.rows), len(self.totals)))

        def fill(means: np.ndarray, run: slice) -> None:
            scale = self.scale(style, means, run)
            values[run] = scale * (means if stat == "mean" else fit.factor_sd(fit.posterior.take(self.rows[run])))

        self.each(fill)
        return values

    def column(self, factor: int, style: Style = "spde", stat: Stat = "mean") -> np.ndarray:
        """[N]."""
        fit, whole = self.fit, self.fit.posterior
        own = Posterior(whole.mean[:, factor], whole.variance[:, factor]).take(self.rows)
        values = fit.factors(own) if stat == "mean" else fit.factor_sd(own)
        if not fit.nonnegative:
            return values
        return values * (
            1 / self.totals[factor] if style == "spde" else self._sizes(slice(None), factor) / self._depths
        )

    def summed(self, groups: np.ndarray, n_groups: int, weights: np.ndarray | None) -> np.ndarray:
        """The weighted sums of the LDA-style factors in groups of these observations, [n_groups, L]."""

        def of(means: np.ndarray, run: slice) -> np.ndarray:
            members = indicator(groups[run], n_groups, None if weights is None else weights[run])
            return members @ (means * self.scale("lda", means, run))

        return np.sum(self.each(of), 0)

    def _sizes(self, run: slice, columns: int | slice = slice(None)) -> np.ndarray:
        """The counts that a unit of these factors gives at size factor 1."""
        by_batch = self._sizes_by_batch[:, columns]
        return by_batch[0] if self.batches is None or len(by_batch) == 1 else by_batch[self.batches[self.rows[run]]]

    def _depths_of(self, means: np.ndarray, run: slice) -> np.ndarray:
        return np.einsum("...l,...l->...", means, self._sizes(run))

    @cached_property
    def _sizes_by_batch(self) -> np.ndarray:
        return self.fit.loadings.sum(0)[None] if self.batches is None else self.fit.sizes

    @cached_property
    def _depths(self) -> np.ndarray:
        return np.concatenate(self.each(self._depths_of))
