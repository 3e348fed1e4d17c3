"""Length scale, amplitude and nugget by the marginal likelihood of the sites, on a few patches of tissue."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import log_expit, logit

from nsf._core.methods.neighbors.graph import Graph, build
from nsf._core.methods.neighbors.precision import Precision, conjugate_gradients
from nsf._core.methods.neighbors.vecchia import dot
from nsf._core.model.definition import Model
from nsf._core.runtime.arrays import inverted
from nsf._core.space.geometry import Locations

LENGTH_SCALE, AMPLITUDE, NUGGET = range(3)

_START = (4.0, 1.0, 0.03)
_LOWEST = (0.5, 0.2, 0.001)
_HIGHEST_AMPLITUDE, _HIGHEST_NUGGET = 2.0, 0.25
# Where the nugget is free, a short length scale could stand in for it.
_GRADED_NUGGET, _GRADED_HIGHEST_NUGGET, _GRADED_LOWEST_SCALE = 0.3, 0.97, 1.5
_RARE_NUGGET = 0.5
_LOG_STEPS = np.log([1.3, 1.15, 2.0])
_AMPLITUDE_PRIOR = 0.4  # precision of log amplitude for each location: sharp edges would otherwise inflate it
_DAMPING = 0.6  # the three parameters move at once, and they can stand in for each other
_PATCH_SIZE, _PATCH_SHARE = 350, 0.01


class KernelSearch:
    """Moves the log parameters [3, T] of the factors, by at most `stride` steps at a time."""

    def __init__(self, locations: Locations, model: Model, stride: float = 1.0) -> None:
        self.graded, self.stride = model.graded, stride
        length_scale = locations.frame.length(model.length_scale)
        self.free = [AMPLITUDE, NUGGET] if length_scale else [LENGTH_SCALE, AMPLITUDE, NUGGET]
        extent = max(np.ptp(axis) for axis in locations.points.T) + _START[LENGTH_SCALE]
        self.bounds = np.log([_LOWEST, (extent, _HIGHEST_AMPLITUDE, _HIGHEST_NUGGET)])
        self.start = np.log([length_scale or _START[LENGTH_SCALE], *_START[1:]])[:, None]
        if model.graded:
            self.bounds[0, LENGTH_SCALE] = np.log(_GRADED_LOWEST_SCALE)
            self.bounds[1, NUGGET] = np.log(_GRADED_HIGHEST_NUGGET)
            self.start[NUGGET] = np.log(_GRADED_NUGGET)
        if model.cell_types:  # on shallow counts a learned prior would blur cells that lie among each other
            self.free.remove(AMPLITUDE)
            self.start[AMPLITUDE], self.bounds[0, NUGGET] = np.log([_HIGHEST_AMPLITUDE, _GRADED_NUGGET])
        # The patches hold too little of a rare factor, whose scores would only make its kernel swing.
        self.rare = self.start.copy()
        self.rare[[AMPLITUDE, NUGGET], 0] = np.minimum(np.log([_HIGHEST_AMPLITUDE, _RARE_NUGGET]), self.bounds[1, 1:])

    def trials(self, current: np.ndarray) -> list[np.ndarray]:
        """The parameters as they are, then a step down and a step up each axis."""
        return [current, *(self._moved(current, axis, steps) for axis in self.free for steps in (-1, 1))]

    def step(self, current: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Go toward the top of a parabola through three points on each axis, given the scores of the `trials`."""
        here, moved = scores[0], current.copy()
        for axis, below, above in zip(self.free, scores[1::2], scores[2::2], strict=True):
            slope, bend = (above - below) / 2, 2 * here - above - below
            steps = np.clip(_DAMPING * slope / np.maximum(bend, 0.1), -self.stride, self.stride)
            moved[axis] = np.clip(self._moved(current, axis, steps)[axis], *self.bounds[:, axis])
        return moved

    def is_near(self, current: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """For each factor, whether no parameter has moved by a whole step."""
        low, high = (np.array([self._moved(current, axis, steps)[axis] for axis in range(3)]) for steps in (-1, 1))
        return np.logical_and.reduce((low < earlier) & (earlier < high))

    def _moved(self, current: np.ndarray, axis: int, steps: np.ndarray | int) -> np.ndarray:
        moved = current.copy()
        if self.graded and axis == NUGGET:  # on the logit, so that no trial reaches a nugget of 1
            moved[axis] = log_expit(logit(np.exp(current[axis])) + steps * _LOG_STEPS[axis])
        else:
            moved[axis] += steps * _LOG_STEPS[axis]
        return moved


@dataclass(frozen=True)
class Patches:
    """The locations of one shard on which kernels are scored. The scores of several shards add up."""

    graph: Graph
    positions: np.ndarray  # in the shard's whole graph

    @classmethod
    def of(cls, locations: Locations, whole: Graph, fewest: int) -> Self:
        """Evenly spaced along the tissue."""
        graph = _patches(locations, whole, fewest)
        return cls(graph, inverted(whole.order)[graph.order])

    def scores(
        self,
        kernel: str,
        trials: list[np.ndarray],
        slots: np.ndarray,
        residual: np.ndarray,
        gradient: np.ndarray,
        curvature: np.ndarray,
    ) -> np.ndarray:
        """[trials, width], from arrays at the `positions`. `slots` are the graph's."""
        d, h = curvature, curvature * residual + gradient
        unit_priors: dict[bytes, Precision] = {}  # trials of the amplitude share theirs
        scores = []
        for trial in trials:
            if (key := (shape := trial[[LENGTH_SCALE, NUGGET]]).tobytes()) not in unit_priors:
                unit_priors[key] = Precision.of_kernel(self.graph, kernel, *np.exp(shape))
            prior = unit_priors[key].with_amplitude(np.exp(trial[AMPLITUDE]))
            scores.append(log_evidence(prior, d, h, slots) - _AMPLITUDE_PRIOR * len(d) * trial[AMPLITUDE] ** 2 / 2)
        return np.array(scores)


def log_evidence(prior: Precision, d: np.ndarray, h: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Log E exp(hᵀf − ½ fᵀ diag(d) f) under the prior, less ½ hᵀ diag(d)⁻¹ h, which is the same for every kernel.

    That leaves −½ min_f [(f − h/d)ᵀ diag(d) (f − h/d) + fᵀQf] − ½ log |Q + diag(d)| / |Q|: sums of squares, which
    float32 can hold where the difference of two large terms would be lost.
    """
    posterior = prior.plus_diagonal(d, slots)
    f = conjugate_gradients(prior, d, h.copy(), posterior.solve, n_steps=4)
    misfit, rough = (d * f - h) / np.sqrt(d + 1e-12), prior.whiten(f)
    return -(dot(misfit, misfit) + dot(rough, rough) + posterior.log_ratios(prior).sum(0, dtype=np.float64)) / 2


def _patches(locations: Locations, whole: Graph, fewest: int) -> Graph:
    n = len(locations.points)
    n_patches = max(fewest, int(_PATCH_SHARE * n / _PATCH_SIZE))
    if n <= n_patches * _PATCH_SIZE:
        return whole
    firsts = ((np.arange(n_patches) + 0.5) * n / n_patches - _PATCH_SIZE / 2).astype(int)
    patches = []
    for first in firsts:
        seams = np.clip(locations.edges - first, 0, _PATCH_SIZE)  # a patch ends where its section does
        patches += np.split(locations.curve[first : first + _PATCH_SIZE], seams)
    return build(locations.points, patches, whole.parents.shape[1])
