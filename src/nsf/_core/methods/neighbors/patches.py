"""The marginal likelihood of the sites under some kernels, on a few patches of tissue."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsf._core.methods.neighbors.graph import Graph, build
from nsf._core.methods.neighbors.hyperparameters import AMPLITUDE, LENGTH_SCALE, NUGGET, parameters
from nsf._core.methods.neighbors.precision import Precision, conjugate_gradients
from nsf._core.methods.neighbors.vecchia import dot
from nsf._core.model.sampling import evenly
from nsf._core.runtime.arrays import inverted
from nsf._core.space.geometry import Locations

_AMPLITUDE_PRIOR = 0.4  # precision of log amplitude for each location: sharp edges would otherwise inflate it
_SIZE = 350  # locations: a patch is several usual length scales across


@dataclass(frozen=True)
class Patches:
    """Those of one shard. The scores of several shards add up."""

    graph: Graph
    positions: np.ndarray  # in the shard's whole graph

    @classmethod
    def of(cls, locations: Locations, whole: Graph, n_patches: int) -> Self:
        """Evenly spaced along the tissue. A patch ends where its section does."""
        graph, steps = whole, evenly(len(locations.points), n_patches, _SIZE)
        if len(steps) < len(locations.points):
            seams = np.flatnonzero((np.arange(len(steps)) % _SIZE == 0) | np.isin(steps, locations.edges))
            graph = build(locations.points, np.split(locations.curve[steps], seams), whole.parents.shape[1])
        return cls(graph, inverted(whole.order)[graph.order])

    def scores(self, kernel: str, trials: np.ndarray, slots: np.ndarray, d: np.ndarray, h: np.ndarray) -> np.ndarray:
        """`log_evidence` of each trial, [trials, width], from arrays at the `positions`. `slots` are the graph's."""
        unit_priors: dict[bytes, Precision] = {}  # trials of the amplitude share theirs
        scores = []
        for trial in trials:
            length_scale, amplitude, nugget = parameters(trial)
            if (key := trial[[LENGTH_SCALE, NUGGET]].tobytes()) not in unit_priors:
                unit_priors[key] = Precision.of_kernel(self.graph, kernel, length_scale, nugget)
            prior = unit_priors[key].with_amplitude(amplitude)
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
