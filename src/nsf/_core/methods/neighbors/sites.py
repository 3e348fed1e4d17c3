"""The seam between likelihoods and priors."""

from typing import Any, NamedTuple, Protocol, Self

import numpy as np


class Sites(NamedTuple):
    """What the data say about each factor at each observation, to second order. All float32 [N, P]."""

    gradient: np.ndarray
    stiffness: np.ndarray  # at least the curvature: a Newton step with it does not overshoot
    curvature: np.ndarray | None  # needed only when the variances are renewed


class Likelihood(Protocol):
    """The half of a likelihood that all shards share: what belongs to the genes."""

    loadings: np.ndarray  # [J, L]
    batch_terms: np.ndarray  # [B, J]
    dispersion: np.ndarray  # [J]
    saved: tuple[str, ...]  # the attributes that a checkpoint keeps

    @property
    def request(self) -> Any:
        """What the observations need for their pass."""

    def update(self, sums: Any, momentum: float) -> tuple[Any, float]:
        """Follow the sums of that pass. Returns what the sites need, and the expected log likelihood."""

    def swap_factors(self, first: int, second: int) -> None:
        """Let two factors change places."""


class Observations(Protocol):
    """The half that a shard holds. The first rows are its own, and the others its halo. By default it keeps nothing."""

    def constants(self) -> Any:
        """Sums over the owned rows that never change."""
        return None

    def passed(self, mean: np.ndarray, variance: np.ndarray, request: Any, *, refresh: bool) -> tuple[Self, Any]:
        """After a pass over the data, with the sums over the owned rows."""

    def sites(self, mean: np.ndarray, variance: np.ndarray, reply: Any) -> Sites:
        """After that pass and the likelihood's update."""

    def lightened(self) -> Self:
        """Without what the next pass makes anew."""
        return self

    def done(self) -> Self:
        """Without what only this iteration's sites needed."""
        return self

    def swapped(self, first: int, second: int) -> Self:
        """With two factors in each other's places."""
        return self

    def state(self) -> dict[str, np.ndarray]:
        """What a checkpoint keeps."""
        return {}

    def restored(self, state: dict[str, np.ndarray]) -> Self:
        """At a `state`."""
        return self
