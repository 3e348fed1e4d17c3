"""Sparse precision matrices on a graph, for eight factors side by side."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsf._core.kernels import COEFFICIENTS
from nsf._core.neighbors import vecchia
from nsf._core.neighbors.graph import Graph


@dataclass(frozen=True)
class Precision:
    """The Gaussian with f_i | f_parents(i) ~ N(b_iᵀ f_parents(i), 1 / p_i), through its precision matrix Q."""

    graph: Graph
    weights: np.ndarray  # b, [U, K, 8]
    conditional: np.ndarray  # p, [U, 8]

    @classmethod
    def of_kernel(cls, graph: Graph, kernel: str, length_scale: np.ndarray, nugget: np.ndarray) -> Self:
        """The prior at amplitude 1."""
        parameters = COEFFICIENTS[kernel], length_scale.astype(np.float32), nugget.astype(np.float32)
        return cls(graph, *vecchia.conditionals(graph.points, graph.points, graph.parents, graph.sizes, *parameters))

    def with_amplitude(self, amplitude: np.ndarray) -> Self:
        """Q / amplitude²."""
        return replace(self, conditional=self.conditional / np.square(amplitude, dtype=np.float32))

    def plus_diagonal(self, diagonal: np.ndarray) -> Self:
        """Q + diag(d), approximately: exact where every earlier location is a parent."""
        graph = self.graph
        factor = vecchia.add_diagonal(graph.parents, graph.sizes, graph.slots, self.weights, self.conditional, diagonal)
        return type(self)(graph, *factor)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return vecchia.multiply(self.graph.parents, self.graph.sizes, self.weights, self.conditional, x)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Q⁻¹ right."""
        return vecchia.solve(self.graph.parents, self.graph.sizes, self.weights, self.conditional, right)

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """z with zᵀz = xᵀQx."""
        return np.sqrt(self.conditional) * vecchia.innovations(self.graph.parents, self.graph.sizes, self.weights, x)

    def variances(self) -> np.ndarray:
        """diag(Q⁻¹), estimated from the same draws every time."""
        signs = np.random.default_rng(0).integers(2**vecchia.N_DRAWS, size=len(self.conditional))
        return vecchia.variances(self.graph.parents, self.graph.sizes, self.weights, self.conditional, signs)

    def log_det_over(self, other: Self) -> np.ndarray:
        """log |Q| − log |other|, [8]."""
        return np.log(self.conditional / other.conditional).sum(0, dtype=np.float64)


def conjugate_gradients(
    prior: Precision, diagonal: np.ndarray, right: np.ndarray, preconditioner: Precision, n_steps: int
) -> np.ndarray:
    """Approach (Q + diag(d))⁻¹ right, from zero."""
    x, direction, residual = np.zeros_like(right), np.zeros_like(right), right
    last = np.ones(right.shape[1])
    for _ in range(n_steps):
        preconditioned = preconditioner.solve(residual)
        size = vecchia.dot(residual, preconditioned)
        direction = vecchia.add_scaled(preconditioned, _ratio(size, last), direction)
        image = prior @ direction
        image += diagonal * direction
        step = _ratio(size, vecchia.dot(direction, image))
        x, residual, last = vecchia.add_scaled(x, step, direction), vecchia.add_scaled(residual, -step, image), size
    return x


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 1e-30).astype(np.float32)
