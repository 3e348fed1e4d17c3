"""Compiled loops over a Vecchia graph, for sixteen factors side by side.

A precision matrix is held as weights b [U, K, 16] and precisions p [U, 16]: Q = Σ_i p_i (e_i − b_i)(e_i − b_i)ᵀ, with
b_i spread over the parents of i. All arrays are passed in: numba is slow to compile what makes one.
"""

from typing import Any

import numpy as np

from nsf._core.runtime import chunks
from nsf._core.runtime.jit import compiled, inlined
from nsf._core.runtime.lanes import WIDTH, add, aligned, load, maximum, minimum, padded, splat, sqrt, store
from nsf._core.space.kernels import COEFFICIENTS

N_DRAWS = 32  # a variance is then right to a quarter, and each location's signs fit one integer


def conditionals(
    targets: np.ndarray,
    sources: np.ndarray,
    parents: np.ndarray,
    sizes: np.ndarray,
    kernel: str,
    length_scale: np.ndarray,
    nugget: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The weights and precisions of each target given its parents among the sources, at amplitude 1.

    Their first axis is that of the bundles: sixteen factors each.
    """
    (n, k), parameters = parents.shape, padded(np.array([1 / length_scale, nugget]), 1)
    weights, precision = (aligned(parameters.shape[1] // WIDTH, n, *more, WIDTH) for more in ([k], []))
    places = np.ascontiguousarray(targets), np.ascontiguousarray(sources), parents, sizes

    def fill(rows: slice) -> None:
        work = np.empty((k + 1, targets.shape[1])), aligned(k + 1, k + 1), aligned(k + 1, k + 1, WIDTH)
        _condition(rows.start, rows.stop, *places, COEFFICIENTS[kernel], parameters, *work, weights, precision)

    chunks.each(fill, n, chunks.CACHED_ROWS // 8)
    return weights, precision


@compiled
def _condition(
    start: int,
    stop: int,
    targets: np.ndarray,
    sources: np.ndarray,
    parents: np.ndarray,
    sizes: np.ndarray,
    kernel: tuple[float, float, float, float],
    parameters: np.ndarray,
    points: np.ndarray,
    distances: np.ndarray,
    matrix: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
) -> None:
    """`matrix` is the covariance of the parents and, last, the target. The Lᵀ of its L D Lᵀ goes above the diagonal."""
    for i in range(start, stop):
        size = sizes[i]
        for k in range(size + 1):
            for d in range(points.shape[1]):
                points[k, d] = targets[i, d] if k == size else sources[np.uintp(parents[i, k]), d]
            for j in range(k):
                square = 0.0
                for d in range(points.shape[1]):
                    square += (points[k, d] - points[j, d]) * (points[k, d] - points[j, d])
                distances[k, j] = np.sqrt(np.float32(square))
        for bundle in range(len(weights)):
            inverse_scale, noise = load(parameters, (0, bundle * WIDTH)), load(parameters, (1, bundle * WIDTH))
            for k in range(size + 1):
                store(matrix, (k, k), splat(1))
                for j in range(k):
                    store(matrix, (k, j), (1 - noise) * _correlation(distances[k, j] * inverse_scale, kernel))
            for j in range(size):
                inverse = 1 / maximum(load(matrix, (j, j)), noise)
                for k in range(j + 1, size + 1):
                    entry = load(matrix, (k, j)) * inverse
                    store(matrix, (j, k), entry)
                    for m in range(j + 1, k + 1):
                        store(matrix, (k, m), load(matrix, (k, m)) - entry * load(matrix, (m, j)))
            store(precision, (bundle, i), 1 / maximum(load(matrix, (size, size)), noise))
            for j in range(parents.shape[1] - 1, -1, -1):
                weight = load(matrix, (j, size)) if j < size else splat(0)
                for k in range(size - 1, j, -1):
                    weight -= load(matrix, (j, k)) * load(weights, (bundle, i, k))
                store(weights, (bundle, i, j), weight)


@inlined
def _correlation(r: Any, kernel: tuple[float, float, float, float]) -> Any:
    a, b, c, d = kernel
    r = minimum(r, 20)  # every kernel is zero from here on
    # eˣ − 1 by the series at x/64 and six doublings, which keeps the digits near a correlation of 1.
    x = maximum(r * (-c - d * r), -20) * (1 / 64)
    u = x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24))))
    for _ in range(6):
        u *= 2 + u
    return (1 + r * (a + b * r)) * (1 + u)


@inlined
def _weighted(parents: np.ndarray, weights: np.ndarray, x: np.ndarray, i: int) -> Any:
    result = splat(0)
    for k in range(parents.shape[1]):
        result += load(weights, (i, k)) * load(x, parents[i, k])
    return result


@inlined
def _spread(parents: np.ndarray, weights: np.ndarray, x: np.ndarray, i: int, value: Any) -> None:
    for k in range(parents.shape[1]):
        add(x, parents[i, k], load(weights, (i, k)) * value)


@compiled
def multiply(parents: np.ndarray, weights: np.ndarray, precision: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Add Q x."""
    for i in range(len(x)):
        value = load(precision, i) * (load(x, i) - _weighted(parents, weights, x, i))
        add(out, i, value)
        _spread(parents, weights, out, i, 0 - value)


@compiled
def solve(parents: np.ndarray, weights: np.ndarray, precision: np.ndarray, x: np.ndarray) -> None:
    """Turn x into Q⁻¹ x."""
    for i in range(len(x) - 1, -1, -1):
        _spread(parents, weights, x, i, load(x, i))
    for i in range(len(x)):
        store(x, i, load(x, i) / load(precision, i) + _weighted(parents, weights, x, i))


@compiled
def descend(
    parents: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
    residual: np.ndarray,
    diagonal: np.ndarray,
    x: np.ndarray,
    q: np.ndarray,
    results: np.ndarray,
) -> None:
    """Turn x into a direction toward (Q + diag d)⁻¹ (x − Q r), for the residual r. `q` comes in as zero.

    The preconditioner is that of `add_diagonal` with nothing left on the edges, so its weights are b p / q. It is made
    and applied in one sweep back and one forth. The results are rᵀ Q r and the best length of step.
    """
    slope = curvature = splat(0)
    for i in range(len(x) - 1, -1, -1):
        p, d = load(precision, i), load(diagonal, i) + load(q, i)
        new = load(residual, i) - _weighted(parents, weights, residual, i)
        add(results, 0, p * new * new)
        own, inverse = load(x, i) - p * new, 1 / (p + d)
        passed, left = p * (new + own * inverse), p * d * inverse
        for k in range(parents.shape[1]):
            b = load(weights, (i, k))
            add(x, parents[i, k], b * passed)
            add(q, parents[i, k], b * b * left)
        store(x, i, own)
        store(q, i, inverse)
        slope += own * own * inverse
    for i in range(len(x)):
        p, inherited = load(precision, i), _weighted(parents, weights, x, i)
        own = (load(x, i) + p * inherited) * load(q, i)
        store(x, i, own)
        curvature += p * (own - inherited) * (own - inherited) + load(diagonal, i) * own * own
    add(results, 1, slope / (curvature + 1e-30))


@compiled
def add_diagonal(
    parents: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
    sizes: np.ndarray,
    slots: np.ndarray,
    diagonal: np.ndarray,
    new_weights: np.ndarray,
    new_precision: np.ndarray,
) -> None:
    """Weights a and precisions q of Q + diag(d), by incomplete Cholesky with no fill, from the last location back.

    They come in as zero. Until a location's turn, they gather what later ones leave on its edges and diagonal.
    """
    for i in range(len(sizes) - 1, -1, -1):
        p = load(precision, i)
        q = p + load(diagonal, i) + maximum(load(new_precision, i), 0)
        store(new_precision, i, q)
        inverse, pair = 1 / q, 0
        for k in range(sizes[i]):
            later, b = parents[i, k], load(weights, (i, k))
            pb = p * b
            qa = pb - load(new_weights, (i, k))
            a = qa * inverse
            store(new_weights, (i, k), a)
            add(new_precision, later, pb * b - qa * a)
            for j in range(k):
                # Fill is multiplied by zero instead of skipped: no processor could predict that branch.
                slot = slots[i, np.uintp(pair + j)]
                left = pb * load(weights, (i, j)) - qa * load(new_weights, (i, j))
                add(new_weights, (later, max(slot, 0)), left * np.float32(slot >= 0))
            pair += k


@compiled
def variances(
    parents: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
    signs: np.ndarray,
    draws: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add 1 / p_i and the mean square of b_iᵀ x over draws x, whose noise is ± by the bits of `signs`.

    `draws` [U, 4, 16] comes in as zero.
    """
    for first in range(0, N_DRAWS, 4):
        for i in range(len(out)):
            a = b = c = d = splat(0)
            for k in range(parents.shape[1]):
                weight, parent = load(weights, (i, k)), parents[i, k]
                a, b = a + weight * load(draws, (parent, 0)), b + weight * load(draws, (parent, 1))
                c, d = c + weight * load(draws, (parent, 2)), d + weight * load(draws, (parent, 3))
            own = 1 / load(precision, i)
            add(out, i, (a * a + b * b + c * c + d * d + 4 * own) * (1 / N_DRAWS))
            sd, bits = sqrt(own), signs[i] >> first
            store(draws, (i, 0), a + sd * (1 - (bits << 1 & 2)))
            store(draws, (i, 1), b + sd * (1 - (bits & 2)))
            store(draws, (i, 2), c + sd * (1 - (bits >> 1 & 2)))
            store(draws, (i, 3), d + sd * (1 - (bits >> 2 & 2)))


@compiled
def add_products(
    parents: np.ndarray,
    weights: np.ndarray,
    precision: np.ndarray,
    is_owned: np.ndarray,
    edges: np.ndarray,
    design: np.ndarray,
    x: np.ndarray,
    new: np.ndarray,
    out: np.ndarray,
) -> None:
    """The owned parts of XᵀQX and XᵀQx in each section, for the design X [U, n]; [S, n, n + 1, 16]."""
    n = design.shape[1]
    for section in range(len(out)):
        for i in range(edges[section], edges[section + 1]):
            store(new, n, load(x, i) - _weighted(parents, weights, x, i))
            for a in range(n):
                own = splat(design[i, a])
                for k in range(parents.shape[1]):
                    own -= load(weights, (i, k)) * design[np.uintp(parents[i, k]), a]
                store(new, a, own)
            for a in range(n):
                own = load(new, a) * load(precision, i) * np.float32(is_owned[i])
                for b in range(n + 1):
                    add(out, (section, a, b), own * load(new, b))


def dot(left: np.ndarray, right: Any) -> np.ndarray:
    """Σ_i left_i right_i for each column of two float32 arrays. BLAS adds in many parts, and so keeps the digits."""
    return (np.ones(len(left), np.float32) @ (left * right)).astype(np.float64)
