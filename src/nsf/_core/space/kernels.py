"""The named kernels. All four are (1 + a r + b r²) exp(−c r − d r²) at r = distance / length scale."""

from math import sqrt

import numpy as np
from scipy.spatial.distance import cdist

COEFFICIENTS: dict[str, tuple[float, float, float, float]] = {
    "matern12": (0.0, 0.0, 1.0, 0.0),
    "matern32": (sqrt(3), 0.0, sqrt(3), 0.0),
    "matern52": (sqrt(5), 5 / 3, sqrt(5), 0.0),
    "rbf": (0.0, 0.0, 0.0, 0.5),
}


def correlation(kernel: str, left: np.ndarray, right: np.ndarray, length_scale: float) -> np.ndarray:
    """The kernel at amplitude 1 between two sets of points."""
    a, b, c, d = COEFFICIENTS[kernel]
    r = cdist(left, right) / length_scale
    return (1 + r * (a + b * r)) * np.exp(-r * (c + d * r))
