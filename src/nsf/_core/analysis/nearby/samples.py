"""Effects that were measured in each sample, with the samples as the units of a test.

Here S counts the samples, R the effects, and C the columns of the design.
"""

from typing import NamedTuple

import numpy as np

from nsf._core.analysis.differential import Estimates
from nsf._core.runtime import chunks


class Effects(NamedTuple):
    """Those of one sample. Where it has nothing to tell, the variance is infinite."""

    values: np.ndarray  # [R]
    variance: np.ndarray  # [R]
    shared_errors: np.ndarray  # of each kind that is the same in all samples, and so never averages out, [kinds, R]


def across(samples: list[Effects], design: np.ndarray, column: int) -> Estimates:
    """A meta-regression with random effects (DerSimonian and Laird 1986), tested as Knapp and Hartung (2003) do.

    The error is infinite where the samples that tell leave no degree of freedom, or no replicate of a group.
    """

    def of(run: slice) -> np.ndarray:
        values, variances, errors = (
            np.stack([each[..., run] for each in part], -1) for part in zip(*samples, strict=True)
        )
        is_told = np.isfinite(variances)  # [R, S]
        values = np.where(is_told, values, 0)
        _, leverage, squares = _fit(values, weights := 1 / variances, design)
        df = is_told.sum(1) - np.rint(leverage.sum(1))
        between = (squares - df).clip(0) / (weights * (1 - leverage)).sum(1).clip(1e-9)
        inverse, leverage, squares = _fit(values, weights := 1 / (variances + between[:, None]), design)
        contrast = inverse[:, column]
        variance = (contrast**2 / (weights + ~is_told)).sum(1) * np.maximum(squares / df.clip(1), 1)
        variance += np.square((np.where(is_told, errors, 0) * contrast).sum(2)).sum(0)
        is_estimable = np.abs(contrast @ design - np.eye(design.shape[1])[column]).max(1) < 1e-6
        rests_on_one = ((leverage > 1 - 1e-6) & (np.abs(contrast) > 1e-6 * np.abs(contrast).max(1)[:, None])).any(1)
        error = np.where(is_estimable & ~rests_on_one & (df > 0), np.sqrt(variance), np.inf)
        return np.array([(contrast * values).sum(1), error, df.clip(1)])

    return Estimates(*np.hstack(chunks.each(of, len(samples[0].values), chunks.ENTRIES // design.size + 1)))


def _fit(values: np.ndarray, weights: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What makes coefficients of the values [R, C, S], the leverages [R, S], and the residual sums of squares [R]."""
    roots = np.sqrt(weights)
    inverse = np.linalg.pinv(roots[..., None] * design, 1e-10) * roots[:, None]
    residuals = values - (inverse @ values[..., None])[..., 0] @ design.T
    return inverse, (inverse * design.T).sum(1), (weights * residuals**2).sum(1)
