"""Sparse precision matrices on a graph, for eight factors side by side."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsf._core.methods.neighbors import vecchia
from nsf._core.methods.neighbors.graph import Graph


@dataclass(frozen=True)
class Precision:
    """The Gaussian with f_i | f_parents(i) ~ N(b_iᵀ f_parents(i), 1 / p_i), through its precision matrix Q."""

    graph: Graph
    weights: np.ndarray  # b, [U, K, 8]
    conditional: np.ndarray  # p, [U, 8]

    @classmethod
    def of_kernel(cls, graph: Graph, kernel: str, length_scale: np.ndarray, nugget: np.ndarray) -> Self:
        """The prior at amplitude 1."""
        points = graph.points
        return cls(
            graph, *vecchia.conditionals(points, points, graph.parents, graph.sizes, kernel, length_scale, nugget)
        )

    def with_amplitude(self, amplitude: np.ndarray) -> Self:
        """Q / amplitude²."""
        return replace(self, conditional=self.conditional / np.square(amplitude, dtype=np.float32))

    def plus_diagonal(self, diagonal: np.ndarray) -> Self:
        """Q + diag(d), approximately: exact where every earlier location is a parent."""
        result = type(self)(self.graph, np.zeros(self.weights.shape, np.float32), diagonal.copy())
        vecchia.add_diagonal(
            *self._edges, self.conditional, self.graph.slots, diagonal, result.weights, result.conditional
        )
        return result

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        vecchia.multiply(*self._edges, self.conditional, x, result := np.empty_like(x))
        return result

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Q⁻¹ right."""
        vecchia.solve(*self._edges, self.conditional, result := right.copy())
        return result

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """The z with zᵀz = xᵀQx."""
        vecchia.innovations(*self._edges, x, result := np.empty_like(x))
        result *= np.sqrt(self.conditional)
        return result

    def variances(self) -> np.ndarray:
        """diag(Q⁻¹): 1 / p_i, and what comes down from the parents, estimated from the same draws every time."""
        result, (n, width) = 1 / self.conditional, self.conditional.shape
        signs = np.random.default_rng(0).integers(2**vecchia.N_DRAWS, size=n)
        vecchia.add_inherited_variance(
            *self._edges, np.sqrt(result), signs, np.empty((4 * n, width), np.float32), result
        )
        return result

    @property
    def _edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.graph.parents, self.graph.sizes, self.weights

    def log_det_over(self, other: Self) -> np.ndarray:
        """Log |Q| − log |other|, [8]."""
        return np.log(self.conditional / other.conditional).sum(0, dtype=np.float64)


def conjugate_gradients(
    prior: Precision, diagonal: np.ndarray, right: np.ndarray, preconditioner: Precision, n_steps: int
) -> np.ndarray:
    """Approach (Q + diag(d))⁻¹ right, from zero. `right` is used up."""
    x, residual = np.zeros_like(right), right
    direction, last = x, np.ones(right.shape[1])
    for _ in range(n_steps):
        previous, direction = direction, preconditioner.solve(residual)
        size = vecchia.dot(residual, direction)
        vecchia.add_scaled(direction, _ratio(size, last), previous)
        image = prior @ direction
        vecchia.add_scaled(image, diagonal, direction)
        step, last = _ratio(size, vecchia.dot(direction, image)), size
        vecchia.add_scaled(x, step, direction)
        vecchia.add_scaled(residual, -step, image)
        del previous, image
    return x


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 1e-30).astype(np.float32)[None]
