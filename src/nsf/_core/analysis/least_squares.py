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


def unexplained(values: np.ndarray, design: np.ndarray, rcond: float | None = None) -> tuple[np.ndarray, int]:
    """Each column's residual sum of squares, and the design's rank."""
    slopes, _, rank, _ = np.linalg.lstsq(design, values, rcond)
    return np.square(values - design @ slopes).sum(0), int(rank)


def _decorrelated(x: np.ndarray, y: np.ndarray, weights: np.ndarray, subjects: np.ndarray) -> list[np.ndarray]:
    """The subjects' variance, over that of their samples, is Henderson's estimate for the median response."""
    sizes = np.bincount(subjects, weights)
    levels = indicator(subjects, len(sizes), np.sqrt(weights / sizes[subjects]))  # orthonormal rows

    def less(part: np.ndarray, *values: np.ndarray) -> list[np.ndarray]:
        return [each - levels.T @ (part[:, None] * (levels @ each)) for each in values]

    ratios = y - y.mean(1, keepdims=True)
    x_within, ratios_within = less(np.ones(len(sizes)), x, ratios)
    (total, rank), (within, rank_within) = unexplained(ratios, x, 1e-9), unexplained(ratios_within, x_within, 1e-9)
    spread = sizes @ (1 - np.square(levels @ np.linalg.qr(x)[0]).sum(1))
    excess = np.median(total / (within + 1e-30)) * (len(x) - rank_within - len(sizes)) - (len(x) - rank)
    return less(1 - (1 + sizes * np.clip(excess / (spread + 1e-9), 0, 1e6 / sizes.mean())) ** -0.5, x, y)
