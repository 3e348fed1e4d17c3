"""Weighted least squares of samples, several of which may come from one subject.

Here S counts the samples, L the responses, and C the columns of the design.
"""

from typing import NamedTuple, Self

import numpy as np

from nsf._core.runtime.arrays import by_code, indicator


class LeastSquares(NamedTuple):
    """All on the scale at which the samples' errors would be alike and independent."""

    design: np.ndarray  # [S, C]
    inverse: np.ndarray  # makes slopes of responses, [C, S]
    slopes: np.ndarray  # [C, L]
    residuals: np.ndarray  # [S, L]
    subjects: np.ndarray | None  # codes, [S]

    @classmethod
    def of(cls, design: np.ndarray, responses: np.ndarray, weights: np.ndarray, subjects: np.ndarray | None) -> Self:
        """With subjects, each has a random level, which is as large a part of each response's variance."""
        x, y = (np.sqrt(weights)[:, None] * each for each in (design, responses))
        if subjects is not None:
            x, y = _decorrelated(x, y, weights, subjects)
        slopes = (inverse := np.linalg.pinv(x)) @ y
        return cls(x, inverse, slopes, y - x @ slopes, subjects)

    def errors(self, column: int) -> tuple[np.ndarray, float]:
        """Terms [any, L] whose squares sum to the variances of a column's slopes, and their degrees of freedom.

        With subjects there is a term for each (Bell and McCaffrey 2002), so each may also have a course of its own.
        There are no degrees of freedom if a part of the slope rests on one subject alone.
        """
        contrast, df = self.inverse[column], len(self.design) - self.design.shape[1]
        if self.subjects is None:
            return self.residuals * np.linalg.norm(contrast) / np.sqrt(df), df
        basis, raised = np.linalg.qr(self.design)[0], np.empty(len(contrast))
        members = indicator(self.subjects, self.subjects.max() + 1)
        for rows in by_code(self.subjects):  # a subject draws the fit toward itself
            left, axes = np.linalg.eigh(np.eye(len(rows)) - basis[rows] @ basis[rows].T)
            raised[rows] = axes / np.sqrt(np.where(left > 1e-8, left, np.inf)) @ (axes.T @ contrast[rows])
        explained = members @ (raised[:, None] * basis)
        covariance = np.diag(members @ raised**2) - explained @ explained.T
        is_whole = np.trace(covariance) > 0.999 * (contrast @ contrast)
        df = np.trace(covariance) ** 2 / np.square(covariance).sum() if is_whole else 0
        return members @ (raised[:, None] * self.residuals), float(df)


def _decorrelated(x: np.ndarray, y: np.ndarray, weights: np.ndarray, subjects: np.ndarray) -> list[np.ndarray]:
    """The subjects' variance, over that of their samples, is Henderson's estimate for the median response."""
    sizes = np.bincount(subjects, weights)
    levels = indicator(subjects, len(sizes), np.sqrt(weights / sizes[subjects]))  # orthonormal rows

    def less(part: np.ndarray, *values: np.ndarray) -> list[np.ndarray]:
        return [each - levels.T @ (part[:, None] * (levels @ each)) for each in values]

    def unexplained(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, int]:
        slopes, _, rank, _ = np.linalg.lstsq(x, y, 1e-9)
        return np.square(y - x @ slopes).sum(0), len(x) - int(rank)

    ratios = y - y.mean(1, keepdims=True)
    (total, df), (within, df_within) = unexplained(x, ratios), unexplained(*less(np.ones(len(sizes)), x, ratios))
    spread = sizes @ (1 - np.square(levels @ np.linalg.qr(x)[0]).sum(1))
    excess = np.median(total / (within + 1e-30)) * (df_within - len(sizes)) - df
    return less(1 - (1 + sizes * np.clip(excess / (spread + 1e-9), 0, 1e6 / sizes.mean())) ** -0.5, x, y)
