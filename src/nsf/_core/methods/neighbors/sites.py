"""The seam between likelihoods and priors."""

from typing import NamedTuple, Protocol

import numpy as np


class Sites(NamedTuple):
    """What the data say about each factor at each observation, to second order. All float32 [N, P]."""

    gradient: np.ndarray
    stiffness: np.ndarray  # at least the curvature: a Newton step with it does not overshoot
    curvature: np.ndarray | None  # needed only when the variances are renewed


class Likelihood(Protocol):
    """What the solver knows of a likelihood."""

    loadings: np.ndarray  # [J, L]
    batch_terms: np.ndarray  # [B, J]
    dispersion: np.ndarray  # [J]
    saved: tuple[str, ...]  # the attributes that a checkpoint keeps

    def step(self, mean: np.ndarray, variance: np.ndarray, momentum: float, *, refresh: bool) -> tuple[Sites, float]:
        """Update what belongs to the genes. Returns the sites and the expected log likelihood."""

    def swap_factors(self, first: int, second: int) -> None:
        """Let two factors change places."""
