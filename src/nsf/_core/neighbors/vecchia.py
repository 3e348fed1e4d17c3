"""Compiled loops over a Vecchia graph, for eight factors side by side.

A precision matrix is held as weights b [U, K, 8] and precisions p [U, 8]: Q = Σ_i p_i (e_i − b_i)(e_i − b_i)ᵀ, with
b_i spread over the parents of i. Vectors are [U, 8].
"""

from typing import Any

import numpy as np

from nsf._core.jit import compiled
from nsf._core.lanes import WIDTH, load, maximum, splat, store

N_DRAWS = 32
_DRAWS_AT_ONCE = 4


@compiled
def conditionals(
    targets: np.ndarray,
    sources: np.ndarray,
    parents: np.ndarray,
    sizes: np.ndarray,
    kernel: tuple[float, float, float, float],
    length_scale: np.ndarray,
    nugget: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The weights and precisions of each target given its parents among the sources, at amplitude 1."""
    n, width = parents.shape
    weights, precision = np.zeros((n, width, WIDTH), np.float32), np.empty((n, WIDTH), np.float32)
    # The covariance of the parents and, last, the target; then its factors L D Lᵀ, in place.
    matrix, scaled = np.empty((width + 1, width + 1, WIDTH), np.float32), np.empty((width + 1, WIDTH), np.float32)
    points = np.empty((width + 1, targets.shape[1]))
    inverse_scale, noise = 1 / load(length_scale, ()), load(nugget, ())
    for i in range(n):
        size = sizes[i]
        for d in range(targets.shape[1]):
            points[size, d] = targets[i, d]
            for k in range(size):
                points[k, d] = sources[parents[i, k], d]
        for k in range(size + 1):
            for j in range(k):
                square = 0.0
                for d in range(targets.shape[1]):
                    square += (points[k, d] - points[j, d]) ** 2
                store(matrix, (k, j), (1 - noise) * _correlation(np.sqrt(square) * inverse_scale, kernel))
        for k in range(size + 1):
            pivot = splat(1)
            for j in range(k):
                entry = load(matrix, (k, j))
                for m in range(j):
                    entry -= load(scaled, m) * load(matrix, (j, m))
                store(scaled, j, entry)
                store(matrix, (k, j), entry * load(matrix, (j, j)))
                pivot -= entry * load(matrix, (k, j))
            store(matrix, (k, k), 1 / maximum(pivot, noise))
        store(precision, i, load(matrix, (size, size)))
        for j in range(size - 1, -1, -1):
            weight = load(matrix, (size, j))
            for k in range(size - 1, j, -1):
                weight -= load(matrix, (k, j)) * load(weights, (i, k))
            store(weights, (i, j), weight)
    return weights, precision


@compiled
def _correlation(r: Any, kernel: tuple[float, float, float, float]) -> Any:
    a, b, c, d = kernel
    r = 0 - maximum(0 - r, -20)  # every kernel is zero from here on
    # eˣ − 1 by the series at x/64 and six doublings, which keeps the digits near a correlation of 1.
    x = maximum(r * (-c - d * r), -20) * (1 / 64)
    u = x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
    for _ in range(6):
        u *= 2 + u
    return (1 + r * (a + b * r)) * (1 + u)


@compiled
def _weighted(parents: np.ndarray, size: int, weights: np.ndarray, x: np.ndarray, i: int) -> Any:
    result = splat(0)
    for k in range(size):
        result += load(weights, (i, k)) * load(x, parents[i, k])
    return result


@compiled
def _spread(parents: np.ndarray, size: int, weights: np.ndarray, x: np.ndarray, i: int, value: Any) -> None:
    for k in range(size):
        store(x, parents[i, k], load(x, parents[i, k]) + load(weights, (i, k)) * value)


@compiled
def innovations(parents: np.ndarray, sizes: np.ndarray, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """x_i − b_iᵀ x for each i."""
    result = np.empty_like(x)
    for i in range(len(x)):
        store(result, i, load(x, i) - _weighted(parents, sizes[i], weights, x, i))
    return result


@compiled
def multiply(
    parents: np.ndarray, sizes: np.ndarray, weights: np.ndarray, precision: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Q x."""
    result = np.empty_like(x)
    for i in range(len(x)):
        value = load(precision, i) * (load(x, i) - _weighted(parents, sizes[i], weights, x, i))
        store(result, i, value)
        _spread(parents, sizes[i], weights, result, i, 0 - value)
    return result


@compiled
def solve(
    parents: np.ndarray, sizes: np.ndarray, weights: np.ndarray, precision: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Q⁻¹ right."""
    x = right.copy()
    for i in range(len(x) - 1, -1, -1):
        _spread(parents, sizes[i], weights, x, i, load(x, i))
    for i in range(len(x)):
        store(x, i, load(x, i) / load(precision, i) + _weighted(parents, sizes[i], weights, x, i))
    return x


@compiled
def add_diagonal(
    parents: np.ndarray,
    sizes: np.ndarray,
    slots: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
    diagonal: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Weights a and precisions q of Q + diag(d), by incomplete Cholesky with no fill, from the last location back."""
    # Until a location's turn, these hold what the later ones left on its edges and on its diagonal.
    new_weights, new_precision = np.zeros_like(weights), diagonal.copy()
    for i in range(len(sizes) - 1, -1, -1):
        p = load(precision, i)
        q = p + maximum(load(new_precision, i), load(diagonal, i))
        store(new_precision, i, q)
        inverse, pair = 1 / q, 0
        for k in range(sizes[i]):
            later = parents[i, k]
            pb = p * load(weights, (i, k))
            qa = pb - load(new_weights, (i, k))
            store(new_weights, (i, k), qa * inverse)
            for j in range(k + 1):
                left = pb * load(weights, (i, j)) - qa * load(new_weights, (i, j))
                if j == k:
                    store(new_precision, later, load(new_precision, later) + left)
                elif slots[i, pair + j] >= 0:
                    edge = (later, slots[i, pair + j])
                    store(new_weights, edge, load(new_weights, edge) + left)
            pair += k
    return new_weights, new_precision


@compiled
def variances(
    parents: np.ndarray, sizes: np.ndarray, weights: np.ndarray, precision: np.ndarray, signs: np.ndarray
) -> np.ndarray:
    """diag(Q⁻¹): 1/p_i plus the mean square of b_iᵀ x over draws x, whose noise is ±1 by the bits of `signs`."""
    result = 1 / precision
    sd = np.sqrt(result)
    draws = np.empty((len(sizes), _DRAWS_AT_ONCE, WIDTH), np.float32)
    for first in range(0, N_DRAWS, _DRAWS_AT_ONCE):
        for i in range(len(sizes)):
            squares = splat(0)
            for draw in range(_DRAWS_AT_ONCE):
                inherited = splat(0)
                for k in range(sizes[i]):
                    inherited += load(weights, (i, k)) * load(draws, (parents[i, k], draw))
                squares += inherited * inherited
                store(draws, (i, draw), inherited + load(sd, i) * (2 * (signs[i] >> (first + draw) & 1) - 1))
            store(result, i, load(result, i) + squares * (1 / N_DRAWS))
    return result


@compiled
def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σ_i left_i right_i in float64, [8]."""
    result = np.zeros(WIDTH)
    for i in range(len(left)):
        for lane in range(WIDTH):
            result[lane] += np.float64(left[i, lane]) * right[i, lane]
    return result


@compiled
def add_scaled(x: np.ndarray, scale: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """x + scale · direction, with one float32 scale for each lane."""
    result = np.empty_like(x)
    for i in range(len(x)):
        store(result, i, load(x, i) + load(scale, ()) * load(direction, i))
    return result
