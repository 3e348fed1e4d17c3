"""Averaging over neighbors, as often as best predicts the locations that are held out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nsf._core.runtime import chunks

_OWN_WEIGHT = 1 / 7  # as one more of the six neighbors
_MOST_ROUNDS, _LEAST_GAIN = 60, 0.002
_FOLDS, _ENOUGH_HELD_OUT = 5, 10_000
_ROWS_AT_ONCE = 2**13


@dataclass(frozen=True)
class Fold:
    """Averages that the held-out locations have no part in."""

    held_out: np.ndarray  # [U]
    averages: np.ndarray  # [U, D]


def averaged(values: np.ndarray, graph: sp.csr_array, n_rounds: int) -> np.ndarray:
    """Values [U, D] after so many rounds."""
    for _ in range(n_rounds):
        values = _round(graph, values)
    return values


def cross_validate(values: np.ndarray, graph: sp.csr_array, rng: np.random.Generator) -> tuple[int, Iterator[Fold]]:
    """For centered values: the rounds that are worth doing, and the folds after so many, made on demand."""
    masks = _held_out(len(values), rng)
    n_rounds, kept, best = 0, [_without(values, mask) for mask in masks], -np.inf
    while n_rounds < _MOST_ROUNDS:
        following = [_round(graph, sums) for sums in kept]
        score = sum(_score(values, mask, sums) for mask, sums in zip(masks, following, strict=True))
        if score <= best + _LEAST_GAIN * max(best, 0):
            break
        n_rounds, kept, best = n_rounds + 1, following, score
    return n_rounds, map(Fold, masks, map(_divide, kept))


def explained(values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """For each row of centered values, how far a prediction lowers the sum of squares."""
    return (predicted * (2 * values - predicted)).sum(1, dtype=np.float64)


def _held_out(n: int, rng: np.random.Generator) -> list[np.ndarray]:
    fold_of = rng.permutation(n) % _FOLDS
    return [fold_of == fold for fold in range(min(_FOLDS, -(-_FOLDS * _ENOUGH_HELD_OUT // n)))]


def _without(values: np.ndarray, held_out: np.ndarray) -> np.ndarray:
    """The other rows, and a column of ones. That takes the same way, and so holds the weight that has arrived."""
    weighted = np.column_stack([values, np.ones(len(values), values.dtype)])
    weighted[held_out] = 0
    return weighted


def _round(graph: sp.csr_array, values: np.ndarray) -> np.ndarray:
    mixed = np.empty_like(values)

    def mix(run: slice) -> None:
        links = graph[run]
        np.add(_OWN_WEIGHT * values[run], (1 - _OWN_WEIGHT) * (links @ values), out=mixed[run])
        alone = run.start + np.flatnonzero(np.diff(links.indptr) == 0)
        mixed[alone] = values[alone]

    chunks.each(mix, len(values), _ROWS_AT_ONCE)
    return mixed


def _score(values: np.ndarray, held_out: np.ndarray, sums: np.ndarray) -> float:
    def of_run(run: slice) -> float:
        return explained(values[run][held_out[run]], _divide(sums[run][held_out[run]])).sum()

    return sum(chunks.each(of_run, len(values)))


def _divide(sums: np.ndarray) -> np.ndarray:
    """By the last column, in place."""
    return np.divide(sums[:, :-1], np.maximum(sums[:, -1:], 1e-30), out=sums[:, :-1])
