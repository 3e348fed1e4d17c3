"""A fit's factors at some observations, made a column or a run of rows at a time. All at once they may not fit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from nsf._core.model import postprocess
from nsf._core.model.fitted import Fit
from nsf._core.model.postprocess import Style
from nsf._core.runtime import chunks, threads
from nsf._core.runtime.arrays import indicator
from nsf._core.runtime.threads import Result

Stat = Literal["mean", "sd"]


@dataclass(frozen=True)
class Factors:
    """Posterior means or standard deviations."""

    fit: Fit
    rows: np.ndarray  # of the fit, [N]
    totals: np.ndarray  # the column sums over all fitted observations, [L]
    own: bool = False  # whether `each` gives only the part that the observations have made themselves

    def each(self, function: Callable[[np.ndarray, slice], Result]) -> Iterator[Result]:
        """`function` of the means [n, L] on the fit's own scale in each run of these observations, and of that run."""
        runs = chunks.cut(len(self.rows), chunks.CACHED_ROWS)
        at = self.fit.own_at if self.own else self.fit.factors_at
        return threads.stream(lambda run: function(at(self.rows[run]), run), runs)

    def table(self, style: Style = "spde", stat: Stat = "mean", dtype: type = np.float64) -> np.ndarray:
        """[N, L]."""
        fit = self.fit
        values: np.ndarray = np.empty((len(self.rows), len(self.totals)), dtype)

        def fill(means: np.ndarray, run: slice) -> None:
            scale = postprocess.factor_scale(fit, self.totals, style, postprocess.depths(fit, means))
            values[run] = scale * (means if stat == "mean" else fit.factor_sd(fit.posterior.take(self.rows[run])))

        list(self.each(fill))
        return values

    def column(self, factor: int, style: Style = "spde", stat: Stat = "mean") -> np.ndarray:
        """[N]."""
        fit, whole = self.fit, self.fit.posterior
        if stat == "mean":
            values = fit.factor_at(self.rows, factor)
        else:  # it depends on the other factors
            values = chunks.filled(
                np.empty(len(self.rows)),
                lambda run: fit.factor_sd(whole.take(self.rows[run]))[:, factor],
                chunks.CACHED_ROWS,
            )
        scale = postprocess.factor_scale(fit, self.totals, style, self.depths if style == "lda" else None, factor)
        values *= scale.ravel()
        return values

    def summed(self, groups: np.ndarray, n_groups: int, weights: np.ndarray | None) -> np.ndarray:
        """The weighted sums of the LDA-style factors in groups of these observations, [n_groups, L]."""

        def of(means: np.ndarray, run: slice) -> np.ndarray:
            scale = postprocess.factor_scale(self.fit, self.totals, "lda", postprocess.depths(self.fit, means))
            return indicator(groups[run], n_groups, None if weights is None else weights[run]) @ (scale * means)

        return sum(self.each(of), np.zeros(()))

    def activity(self, groups: np.ndarray, n_groups: int, size_factors: np.ndarray) -> np.ndarray:
        """Σ ν F in groups of these observations, [n_groups, L]."""
        parts = self.each(lambda means, run: indicator(groups[run], n_groups, size_factors[run]) @ means)
        return sum(parts, np.zeros(()))

    @cached_property
    def depths(self) -> np.ndarray:
        """The counts that they give at size factor 1, [N]."""
        return np.concatenate(list(self.each(lambda means, _: postprocess.depths(self.fit, means)[:, 0])))
