"""What each location is made of, on a scale that suits clustering, and whether that has a pattern at all."""

from typing import NamedTuple

import numpy as np

from nsf._core.model.fitted import Fit
from nsf._core.space.geometry import Locations

_FLOOR = 0.015  # added to shares before the logarithm, so that traces of a factor do not count
_LEAST_Z = 4.0


class Composition(NamedTuple):
    """Of the factors that are not just scattered, or of all if there is no pattern."""

    values: np.ndarray  # [U, D]
    logged: bool  # whether they are logarithms of shares
    has_pattern: bool


def of(fit: Fit, factors: np.ndarray, locations: Locations, credible: np.ndarray) -> Composition:
    """From the factors at the observations. Only those that are `credible` [L] can prove a pattern."""
    # Where neighbors are unrelated, Moran's I over six of them has a variance of about 1 / 3n.
    patterned = locations.morans_i(factors) * np.sqrt(3 * len(locations.points)) > _LEAST_Z
    has_pattern = bool((patterned & credible).any())
    if fit.nonnegative:
        values = factors * fit.loadings.sum(0)
        values /= values.sum(1, keepdims=True)
        np.log(values + _FLOOR, out=values)
    else:
        values = factors * np.linalg.norm(fit.loadings, axis=0)
    return Composition(locations.average(values[:, patterned] if has_pattern else values), fit.nonnegative, has_pattern)


def exceeds_noise(fit: Fit, factors: np.ndarray, size_factors: np.ndarray) -> bool:
    """Whether the fitted differences, beyond depth, are more than a fit of pure noise could have.

    The largest singular value of standardized noise [n, J] is about √n + √J.
    """
    expressed = fit.loadings.any(1)
    loadings, variances = fit.loadings[expressed], fit.dispersion[expressed]
    if fit.nonnegative:
        mean, depths = size_factors @ factors, factors @ loadings.sum(0)
        mean /= mean @ loadings.sum(0)
        differences = (factors - depths[:, None] * mean) * np.sqrt(size_factors / depths)[:, None]
        variances = loadings @ mean
    else:
        differences = factors - factors.mean(0)
    products = (differences.T @ differences) @ (loadings.T / variances @ loadings)
    return bool(np.linalg.eigvals(products).real.max() > (np.sqrt(len(factors)) + np.sqrt(len(loadings))) ** 2)
