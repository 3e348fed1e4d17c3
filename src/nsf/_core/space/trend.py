"""The linear mean function of the spatial factors."""

from dataclasses import dataclass

import numpy as np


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
