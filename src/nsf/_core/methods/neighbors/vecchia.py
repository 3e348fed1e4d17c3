"""Compiled loops over a Vecchia graph, for eight or sixteen factors side by side.

A precision matrix is held as weights b [U, K] and precisions p [U]: Q = Σ_i p_i (e_i − b_i)(e_i − b_i)ᵀ, with b_i
spread over the parents of i. Their items are `lanes.vectors`; weights that are only read can be `rounded`.
Large outputs are passed in, because NumPy asks the system for huge pages and numba does not.
"""

from typing import Any

import numpy as np

from nsf._core.runtime.jit import compiled
from nsf._core.runtime.lanes import BYTE_STEP, STEP, WIDE, aligned, load, load_like, maximum, splat_like, store, vectors
from nsf._core.space.kernels import COEFFICIENTS

N_DRAWS = 32  # a variance is then right to a quarter, and each location's signs fit one integer
RUN = 64
"""So many locations are summed in float32."""


def conditionals(
    targets: np.ndarray,
    sources: np.ndarray,
    parents: np.ndarray,
    sizes: np.ndarray,
    kernel: str,
    length_scale: np.ndarray,
    nugget: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The weights and precisions of each target given its parents among the sources, at amplitude 1."""
    (n, k), width = parents.shape, len(length_scale)
    weights, precision = aligned(n, k, width), aligned(n, width)
    parameters, work = np.array([length_scale, nugget], np.float32), aligned(k + 2, k + 1, width)
    places = np.ascontiguousarray(targets), np.ascontiguousarray(sources), parents, sizes
    _condition(*places, COEFFICIENTS[kernel], *map(vectors, (parameters, work, weights, precision)))
    return weights, precision


@compiled
def _condition(
    targets: np.ndarray,
    sources: np.ndarray,
    parents: np.ndarray,
    sizes: np.ndarray,
    kernel: tuple[float, float, float, float],
    parameters: np.ndarray,
    matrix: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
) -> None:
    n, width = parents.shape
    # `matrix` is the covariance of the parents and, last, the target; then its factors L D Lᵀ, in place.
    scaled = matrix[width + 1]
    points = np.empty((width + 1, targets.shape[1]))
    inverse_scale, noise = 1 / load(parameters, 0), load(parameters, 1)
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
            pivot = splat_like(1, matrix)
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
        for j in range(size, width):
            store(weights, (i, j), splat_like(0, matrix))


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
    result = splat_like(0, x)
    for k in range(size):
        result += load_like(weights, (i, k), x) * load(x, parents[i, k])
    return result


@compiled
def _spread(parents: np.ndarray, size: int, weights: np.ndarray, x: np.ndarray, i: int, value: Any) -> None:
    for k in range(size):
        store(x, parents[i, k], load(x, parents[i, k]) + load_like(weights, (i, k), x) * value)


@compiled
def innovations(parents: np.ndarray, sizes: np.ndarray, weights: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """x_i − b_iᵀ x for each i."""
    for i in range(len(x)):
        store(out, i, load(x, i) - _weighted(parents, sizes[i], weights, x, i))


@compiled
def multiply(
    parents: np.ndarray, sizes: np.ndarray, weights: np.ndarray, precision: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Q x."""
    for i in range(len(x)):
        value = load(precision, i) * (load(x, i) - _weighted(parents, sizes[i], weights, x, i))
        store(out, i, value)
        _spread(parents, sizes[i], weights, out, i, 0 - value)


@compiled
def add_squares(
    parents: np.ndarray,
    sizes: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
    diagonal: np.ndarray,
    x: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The terms of xᵀ (Q + diag(d)) x, for each `RUN` of locations."""
    for i in range(len(x)):
        own = load(x, i)
        new = own - _weighted(parents, sizes[i], weights, x, i)
        store(sums, i // RUN, load(sums, i // RUN) + (load(precision, i) * new * new + load(diagonal, i) * own * own))


@compiled
def solve(parents: np.ndarray, sizes: np.ndarray, weights: np.ndarray, precision: np.ndarray, x: np.ndarray) -> None:
    """Turn x into Q⁻¹ x."""
    for i in range(len(x) - 1, -1, -1):
        _spread(parents, sizes[i], weights, x, i, load(x, i))
    for i in range(len(x)):
        store(x, i, load(x, i) / load(precision, i) + _weighted(parents, sizes[i], weights, x, i))


@compiled
def add_diagonal(
    parents: np.ndarray,
    sizes: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
    slots: np.ndarray,
    diagonal: np.ndarray,
    new_weights: np.ndarray,
    new_precision: np.ndarray,
) -> None:
    """Weights a and precisions q of Q + diag(d), by incomplete Cholesky with no fill, from the last location back.

    They come in as zero and d. Until a location's turn, they gather what later ones leave on its edges and diagonal.
    """
    for i in range(len(sizes) - 1, -1, -1):
        p = load(precision, i)
        q = p + maximum(load(new_precision, i), load(diagonal, i))
        store(new_precision, i, q)
        inverse, pair = 1 / q, 0
        for k in range(sizes[i]):
            later, b = parents[i, k], load_like(weights, (i, k), precision)
            pb = p * b
            qa = pb - load(new_weights, (i, k))
            a = qa * inverse
            store(new_weights, (i, k), a)
            store(new_precision, later, load(new_precision, later) + (pb * b - qa * a))
            for j in range(k):
                # Fill is multiplied by zero instead of skipped: no processor could predict that branch.
                slot = slots[i, pair + j]
                left = pb * load_like(weights, (i, j), precision) - qa * load(new_weights, (i, j))
                edge = (later, max(slot, 0))
                store(new_weights, edge, load(new_weights, edge) + left * np.float32(slot >= 0))
            pair += k


@compiled
def add_diagonal_roughly(
    parents: np.ndarray, sizes: np.ndarray, weights: np.ndarray, precision: np.ndarray, diagonal: np.ndarray
) -> None:
    """Turn d into the precisions q of `add_diagonal` with nothing left on the edges. Then a = b p / q."""
    for i in range(len(sizes) - 1, -1, -1):
        p, d = load(precision, i), load(diagonal, i)
        store(diagonal, i, p + d)
        left = p * d / (p + d)
        for k in range(sizes[i]):
            b = load_like(weights, (i, k), precision)
            store(diagonal, parents[i, k], load(diagonal, parents[i, k]) + left * b * b)


@compiled
def solve_roughly(
    parents: np.ndarray, sizes: np.ndarray, weights: np.ndarray, precision: np.ndarray, q: np.ndarray, x: np.ndarray
) -> None:
    """`solve` with those."""
    for i in range(len(x) - 1, -1, -1):
        _spread(parents, sizes[i], weights, x, i, load(x, i) * (load(precision, i) / load(q, i)))
    for i in range(len(x)):
        store(x, i, (load(x, i) + load(precision, i) * _weighted(parents, sizes[i], weights, x, i)) * (1 / load(q, i)))


@compiled
def add_inherited_variance(
    parents: np.ndarray,
    sizes: np.ndarray,
    weights: np.ndarray,
    signs: np.ndarray,
    sd: np.ndarray,
    draws: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the mean square of b_iᵀ x over draws x, whose noise is ±sd by the bits of `signs`. `draws` is [4 U]."""
    for first in range(0, N_DRAWS, 4):
        for i in range(len(sizes)):
            a = b = c = d = splat_like(0, sd)
            for k in range(sizes[i]):
                weight, parent = load(weights, (i, k)), 4 * np.intp(parents[i, k])
                a, b = a + weight * load(draws, parent), b + weight * load(draws, parent + 1)
                c, d = c + weight * load(draws, parent + 2), d + weight * load(draws, parent + 3)
            store(out, i, load(out, i) + (a * a + b * b + c * c + d * d) * (1 / N_DRAWS))
            for draw, inherited in enumerate((a, b, c, d)):
                store(draws, 4 * i + draw, inherited + load(sd, i) * (2 * (signs[i] >> (first + draw) & 1) - 1))


def rounded(weights: np.ndarray, n_lanes: int, *, coarse: bool = False) -> np.ndarray:
    """The first lanes of float32 weights [U, K, width] as int16, or if `coarse` as int8, for `load_like`.

    Each takes over the error of the one before, so that a location's weights keep their sum.
    """
    dtype, step = (np.int8, BYTE_STEP) if coarse else (np.int16, STEP)
    result = np.zeros((len(weights) + WIDE, weights.shape[1], n_lanes), dtype)
    _round(weights, (0,) * weights.shape[2], np.float32(1 / step), np.float32(np.iinfo(dtype).max), result)
    return result


@compiled
def _round(weights: np.ndarray, lanes: tuple[int, ...], scale: np.float32, most: np.float32, out: np.ndarray) -> None:
    left, whole = np.empty(len(lanes), np.float32), np.empty(len(lanes), np.float32)
    for i in range(len(weights)):
        left[:] = 0
        for k in range(out.shape[1]):
            for lane in range(len(lanes)):
                wanted = weights[i, k, lane] * scale + left[lane]
                whole[lane] = np.rint(min(max(wanted, -most), most))
                left[lane] = wanted - whole[lane]
            for lane in range(out.shape[2]):
                out[i, k, lane] = np.int32(whole[lane])


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σ_i left_i right_i in float64, for each lane of two float32 arrays [U, width]."""
    _dot(left, right, (0,) * left.shape[1], result := np.zeros(left.shape[1]))
    return result


@compiled
def _dot(left: np.ndarray, right: np.ndarray, lanes: tuple[int, ...], out: np.ndarray) -> None:
    """A tuple's length is known to the compiler."""
    sums = np.zeros(len(lanes))
    for i in range(len(left)):
        for lane in range(len(lanes)):
            sums[lane] += np.float64(left[i, lane]) * right[i, lane]
    for lane in range(len(lanes)):
        out[lane] = sums[lane]


@compiled
def add_scaled(x: np.ndarray, scale: np.ndarray, direction: np.ndarray) -> None:
    """X += scale · direction. The scales are [1] or [U]."""
    for i in range(len(x)):
        store(x, i, load(x, i) + load(scale, i if len(scale) > 1 else 0) * load(direction, i))
