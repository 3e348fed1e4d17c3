"""The marginal likelihood of the sites under some kernels, on a few patches of tissue."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsf._core.counts.logarithm import ONE
from nsf._core.methods.neighbors.graph import Graph, build
from nsf._core.methods.neighbors.hyperparameters import AMPLITUDE, parameters
from nsf._core.methods.neighbors.precision import Precision
from nsf._core.methods.neighbors.vecchia import dot
from nsf._core.model.sampling import evenly
from nsf._core.runtime.arrays import inverted
from nsf._core.runtime.lanes import padded
from nsf._core.space.geometry import Locations

_AMPLITUDE_PRIOR = 0.4  # precision of log amplitude for each location: sharp edges would otherwise inflate it
_STEPS = 3  # of conjugate gradients: their preconditioner is nearly exact, and the evidence has its error squared
SIZE = 350
"""The locations of a patch, which is then several usual length scales across."""


@dataclass(frozen=True)
class Patches:
    """Those of one shard. The scores of several shards add up."""

    graph: Graph
    positions: np.ndarray  # in the shard's whole graph

    @classmethod
    def of(cls, locations: Locations, whole: Graph, n_patches: int) -> Self:
        """Evenly spaced along the tissue. A patch ends where its section does."""
        graph, steps = whole, evenly(len(locations.points), n_patches, SIZE)
        if len(steps) < len(locations.points):
            seams = np.flatnonzero((np.arange(len(steps)) % SIZE == 0) | np.isin(steps, locations.edges))
            graph = build(locations.points, np.split(locations.curve[steps], seams), whole.parents.shape[1])
        return cls(graph, inverted(whole.order)[graph.order])

    def scores(self, kernel: str, trials: np.ndarray, slots: np.ndarray, d: np.ndarray, h: np.ndarray) -> np.ndarray:
        """`log_evidence` of one bundle's trials [trials, 3, n], from arrays at the `positions`; [trials, n]."""
        length_scales, amplitudes, nuggets = parameters(trials.swapaxes(0, 1))
        shapes, which = np.unique(np.stack([length_scales, nuggets], 1), axis=0, return_inverse=True)
        priors = Precision.of_kernels(self.graph, kernel, *padded(shapes.swapaxes(0, 1), 1).reshape(2, -1))
        scores = [
            log_evidence(priors[i].with_amplitude(a), d, h, slots) for i, a in zip(which.flat, amplitudes, strict=True)
        ]
        return np.array(scores)[:, : trials.shape[2]] - _AMPLITUDE_PRIOR * len(d) * trials[:, AMPLITUDE] ** 2 / 2


def log_evidence(prior: Precision, d: np.ndarray, h: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Log E exp(hᵀf − ½ fᵀ diag(d) f) under the prior, less ½ hᵀ diag(d)⁻¹ h, which is the same for every kernel.

    That leaves −½ min_f [(f − h/d)ᵀ diag(d) (f − h/d) + fᵀQf] − ½ log |Q + diag(d)| / |Q|: sums of squares, which
    float32 can hold where the difference of two large terms would be lost.
    """
    posterior = prior.plus_diagonal(d, slots)
    f, residual, direction, last = np.zeros_like(h), h, np.zeros_like(h), np.ones(h.shape[1])
    for _ in range(_STEPS):
        size = dot(residual, preconditioned := posterior.solve(residual))
        direction = preconditioned + _ratio(size, last) * direction
        step, last = _ratio(size, dot(direction, image := prior @ direction + d * direction)), size
        f, residual = f + step * direction, residual - step * image
    misfit = (d * f - h) / np.sqrt(d + 1e-12)
    return -(dot(misfit, misfit) + dot(f, prior @ f) + dot(posterior.log_ratios(prior), ONE)) / 2


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return (above / np.maximum(below, 1e-30)).astype(np.float32)
