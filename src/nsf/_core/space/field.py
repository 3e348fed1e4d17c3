"""The spatial factors as functions of space. Each method says how they vary around their trend."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from nsf._core.space.geometry import Frame

Marginals = tuple[np.ndarray, np.ndarray]
"""The posterior means and variances of the factors."""


@dataclass(frozen=True)
class Trend:
    """An intercept and slopes for each section and factor. It stays level outside the section's bounding box."""

    boxes: np.ndarray  # lower and upper corners, [S, 2, D]
    coefficients: np.ndarray  # [S, 1 + D, T]

    def at(self, points: np.ndarray, section: int) -> np.ndarray:
        """The mean at some points of a section, [n, T]."""
        return design(points, self.boxes[section]) @ self.coefficients[section]


def bounding_box(points: np.ndarray) -> np.ndarray:
    """The lower and upper corners, [2, D]."""
    return np.array([points.min(0), points.max(0)]) if len(points) else np.zeros((2, points.shape[1]))


def design(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """A column of ones beside the coordinates, scaled so that the box's longest side spans [−1, 1]."""
    centered = np.clip(points, *box) - box.mean(0)
    return np.column_stack([np.ones(len(points)), centered / max(np.ptp(box, axis=0).max() / 2, 1)])


@dataclass(frozen=True)
class Field:
    """A trend plus a Gaussian process with covariance amplitude² ((1 − nugget) kernel + nugget δ), for each factor."""

    frame: Frame
    trend: Trend
    points: np.ndarray  # of all sections, [n, D]
    edges: np.ndarray  # the first point of each section, then n
    kernel: str  # empty for a TFP kernel that is none of the named ones
    length_scale: np.ndarray  # in the frame's unit, [T]
    amplitude: np.ndarray  # [T]
    nugget: np.ndarray  # [T]

    _by_factor: ClassVar[tuple[str, ...]] = ("length_scale", "amplitude", "nugget")

    def at(self, coords: np.ndarray, section: int, fitted: Marginals) -> Marginals:
        """At the user's coordinates in one section, [n, T], given those at the `fitted` observations."""
        mean = self.trend.at(points := self.frame.place(coords, section), section)
        if self.edges[section] == self.edges[section + 1]:
            return mean, np.broadcast_to(self.amplitude**2, mean.shape)
        residual, variance = self._around_trend(points, section, fitted)
        mean += residual
        return mean, variance

    def reordered(self, order: np.ndarray) -> Self:
        """The same field with its factors in another order."""
        trend = replace(self.trend, coefficients=self.trend.coefficients[..., order])
        moved: dict[str, Any] = {name: np.take(getattr(self, name), order, -1) for name in self._by_factor}
        return replace(self, trend=trend, **moved)

    def among(self, rows: np.ndarray) -> Self:
        """For a posterior in which the fitted observations have these rows."""
        return self

    def _around_trend(self, points: np.ndarray, section: int, fitted: Marginals) -> Marginals:
        raise NotImplementedError
