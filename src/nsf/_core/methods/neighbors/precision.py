"""Sparse precision matrices on a graph, for eight or sixteen factors side by side."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsf._core.methods.neighbors import vecchia
from nsf._core.methods.neighbors.graph import Graph
from nsf._core.runtime.lanes import aligned, padded, vectors

Solve = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Precision:
    """The Gaussian with f_i | f_parents(i) ~ N(b_iᵀ f_parents(i), 1 / p_i), through its precision matrix Q."""

    graph: Graph
    weights: np.ndarray  # b, [U, K, width]
    conditional: np.ndarray  # p, [U, width]

    @classmethod
    def of_kernel(cls, graph: Graph, kernel: str, length_scale: np.ndarray, nugget: np.ndarray) -> Self:
        """The prior at amplitude 1."""
        points = graph.points
        return cls(
            graph, *vecchia.conditionals(points, points, graph.parents, graph.sizes, kernel, length_scale, nugget)
        )

    def with_amplitude(self, amplitude: np.ndarray) -> Self:
        """Q / amplitude²."""
        squares = np.square(amplitude, dtype=np.float32)
        return replace(self, conditional=np.divide(self.conditional, squares, out=aligned(*self.conditional.shape)))

    def packed(self, n_lanes: int, *, coarse: bool) -> Self:
        """The first lanes alone, with weights that are `vecchia.rounded`. It works once `unpacked`."""
        weights = vecchia.rounded(self.weights, n_lanes, coarse=coarse)
        return replace(
            self,
            weights=weights,
            conditional=self.conditional[:, :n_lanes].astype(np.float16 if coarse else np.float32),
        )

    def unpacked(self) -> Self:
        """Ready for use. The weights stay as small as they are."""
        return replace(self, conditional=padded(self.conditional, 1))

    def plus_diagonal(self, diagonal: np.ndarray, slots: np.ndarray) -> Self:
        """Q + diag(d), approximately: exact where every earlier location is a parent. `slots` are the graph's."""
        weights, conditional = aligned(*self.graph.parents.shape, diagonal.shape[1], fill=0), padded(diagonal)
        vecchia.add_diagonal(*self._factors, slots, *map(vectors, (diagonal, weights, conditional)))
        return type(self)(self.graph, weights, conditional)

    def rough_inverse(self, diagonal: np.ndarray) -> Solve:
        """Roughly (Q + diag(d))⁻¹, with no weights of its own. It takes a tenth of the time of `plus_diagonal`."""
        vecchia.add_diagonal_roughly(*self._factors, vectors(conditional := padded(diagonal)))

        def solve(right: np.ndarray) -> np.ndarray:
            vecchia.solve_roughly(*self._factors, vectors(conditional), vectors(result := padded(right)))
            return result

        return solve

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        vecchia.multiply(*self._factors, vectors(x), vectors(result := aligned(*x.shape)))
        return result

    def square(self, x: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """xᵀ (Q + diag(d)) x in each lane."""
        terms = aligned(len(x) // vecchia.RUN + 1, x.shape[1], fill=0)
        vecchia.add_squares(*self._factors, *map(vectors, (diagonal, x, terms)))
        return terms.sum(0, dtype=np.float64)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Q⁻¹ right."""
        vecchia.solve(*self._factors, vectors(result := padded(right)))
        return result

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """The z with zᵀz = xᵀQx."""
        vecchia.innovations(*self._edges, vectors(x), vectors(result := aligned(*x.shape)))
        result *= np.sqrt(self.conditional)
        return result

    def variances(self) -> np.ndarray:
        """diag(Q⁻¹): 1 / p_i, and what comes down from the parents, estimated from the same draws every time."""
        result, (n, width) = 1 / self.conditional, self.conditional.shape
        signs = np.random.default_rng(0).integers(2**vecchia.N_DRAWS, size=n)
        vecchia.add_inherited_variance(
            *self._edges, signs, *map(vectors, (np.sqrt(result), aligned(4 * n, width), result))
        )
        return result

    def log_ratios(self, other: Self) -> np.ndarray:
        """Each location's part of log |Q| − log |other|, [U, width]."""
        return np.log(self.conditional / other.conditional)

    @property
    def _edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weights = vectors(self.weights) if self.weights.dtype == np.float32 else self.weights
        return self.graph.parents, self.graph.sizes, weights

    @property
    def _factors(self) -> tuple[np.ndarray, ...]:
        return *self._edges, vectors(self.conditional)


def conjugate_gradients(
    prior: Precision, diagonal: np.ndarray, right: np.ndarray, preconditioner: Solve, n_steps: int
) -> np.ndarray:
    """Approach (Q + diag(d))⁻¹ right, from zero. `right` is used up."""
    x, residual = aligned(*right.shape, fill=0), right
    direction, last = x, np.ones(right.shape[1])
    for index in range(n_steps):
        previous, direction = direction, preconditioner(residual)
        size = vecchia.dot(residual, direction)
        if index:
            _add_scaled(direction, _ratio(size, last), previous)
        if index < n_steps - 1:
            _add_scaled(image := prior @ direction, diagonal, direction)
            step = _ratio(size, vecchia.dot(direction, image))
            _add_scaled(residual, -step, image)
            del previous, image
        else:  # no residual is needed, which saves half of a product
            step = _ratio(size, prior.square(direction, diagonal))
        _add_scaled(x, step, direction)
        last = size
    return x


def _add_scaled(*arrays: np.ndarray) -> None:
    vecchia.add_scaled(*map(vectors, arrays))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 1e-30).astype(np.float32)[None]
