"""The seam between likelihoods and priors."""

from typing import NamedTuple

import numpy as np


class Sites(NamedTuple):
    """What the data say about each factor at each observation, to second order. All float32 [N, P]."""

    gradient: np.ndarray
    stiffness: np.ndarray  # at least the curvature: a Newton step with it does not overshoot
    curvature: np.ndarray | None  # needed only when the variances are renewed
