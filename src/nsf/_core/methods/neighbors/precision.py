"""Sparse precision matrices on a graph, for a bundle of sixteen factors side by side."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsf._core.methods.neighbors import vecchia
from nsf._core.methods.neighbors.graph import Graph
from nsf._core.runtime.lanes import WIDTH, aligned, padded


@dataclass(frozen=True)
class Precision:
    """The Gaussian with f_i | f_parents(i) ~ N(b_iᵀ f_parents(i), 1 / p_i), through its precision matrix Q."""

    graph: Graph
    weights: np.ndarray  # b; 0 for the parents that are not in use, [U, K, 16]
    conditional: np.ndarray  # p, [U, 16]

    @classmethod
    def of_kernels(cls, graph: Graph, kernel: str, length_scale: np.ndarray, nugget: np.ndarray) -> list[Self]:
        """The prior of each bundle of these factors, at amplitude 1."""
        found = vecchia.conditionals(
            graph.points, graph.points, graph.parents, graph.sizes, kernel, length_scale, nugget
        )
        return [cls(graph, *arrays) for arrays in zip(*found, strict=True)]

    def with_amplitude(self, amplitude: np.ndarray) -> Self:
        """Q / amplitude²."""
        return replace(self, conditional=np.divide(self.conditional, padded(amplitude**2, 1), out=self._zeros()))

    def plus_diagonal(self, diagonal: np.ndarray, slots: np.ndarray) -> Self:
        """Q + diag(d), approximately: exact where every earlier location is a parent. `slots` are the graph's."""
        weights, conditional = aligned(*self.weights.shape, fill=0), self._zeros()
        vecchia.add_diagonal(*self._arrays, self.graph.sizes, slots, diagonal, weights, conditional)
        return type(self)(self.graph, weights, conditional)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        vecchia.multiply(*self._arrays, x, result := self._zeros())
        return result

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Q⁻¹ right."""
        vecchia.solve(*self._arrays, result := padded(right))
        return result

    def descend(self, residual: np.ndarray, diagonal: np.ndarray, x: np.ndarray) -> np.ndarray:
        """`vecchia.descend` in place, and its results, [2, 16]."""
        vecchia.descend(*self._arrays, residual, diagonal, x, self._zeros(), results := np.zeros((2, WIDTH)))
        return results

    def variances(self) -> np.ndarray:
        """diag(Q⁻¹): 1 / p_i, and what comes down from the parents, estimated from the same draws every time."""
        signs = np.random.default_rng(0).integers(2**vecchia.N_DRAWS, size=len(self.weights))
        vecchia.variances(*self._arrays, signs, aligned(len(signs), 4, WIDTH, fill=0), result := self._zeros())
        return result

    def products(self, design: np.ndarray, x: np.ndarray, edges: np.ndarray, is_owned: np.ndarray) -> np.ndarray:
        """Those of `vecchia.add_products`."""
        n = design.shape[1]
        result = np.zeros((len(edges) - 1, n, n + 1, WIDTH))
        vecchia.add_products(*self._arrays, is_owned, edges, design, x, aligned(n + 1, WIDTH), result)
        return result

    def log_ratios(self, other: Self) -> np.ndarray:
        """Each location's part of log |Q| − log |other|, [U, 16]."""
        return np.log(self.conditional / other.conditional)

    @property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.graph.parents, self.weights, self.conditional

    def _zeros(self) -> np.ndarray:
        return aligned(*self.conditional.shape, fill=0)
