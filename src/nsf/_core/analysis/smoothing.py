"""Averaging over neighbors, as often as best predicts the locations that are held out."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy.sparse as sp

from nsf._core.runtime import threads

_OWN_WEIGHT = 1 / 7  # as one more of the six neighbors
_MOST_ROUNDS, _LEAST_GAIN = 60, 0.002
_FOLDS, _ENOUGH_HELD_OUT = 5, 10_000


@dataclass(frozen=True)
class Fold:
    """Averages that the held-out locations have no part in."""

    held_out: np.ndarray  # [U]
    averages: np.ndarray  # [U, D]


def averaged(values: np.ndarray, graph: sp.csr_array, n_rounds: int) -> np.ndarray:
    """Values [U, D] after so many rounds."""
    return next(islice(_rounds(values, graph), n_rounds - 1, None))


def cross_validate(values: np.ndarray, graph: sp.csr_array, rng: np.random.Generator) -> tuple[int, list[Fold]]:
    """For centered values: the rounds that are worth doing, and the folds after so many."""
    n = len(values)
    fold_of = rng.permutation(n) % _FOLDS
    masks = [fold_of == fold for fold in range(min(_FOLDS, -(-_FOLDS * _ENOUGH_HELD_OUT // n)))]
    # A column of ones takes the same way, and so holds the weight that has arrived.
    weighted = np.column_stack([values, np.ones(n, values.dtype)])
    runs = [_rounds(weighted * ~mask[:, None], graph) for mask in masks]

    n_rounds, kept, best = 0, [], -np.inf
    while n_rounds < _MOST_ROUNDS:
        following = threads.run(next, runs)
        score = sum(explained(values[m], _divided(sums[m])).sum() for m, sums in zip(masks, following, strict=True))
        if score <= best + _LEAST_GAIN * max(best, 0):
            break
        n_rounds, kept, best = n_rounds + 1, following, score
    return n_rounds, [Fold(mask, _divided(sums)) for mask, sums in zip(masks, kept, strict=True)]


def explained(values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """For each row of centered values, how far a prediction lowers the sum of squares."""
    return (predicted * (2 * values - predicted)).sum(1, dtype=np.float64)


def _rounds(values: np.ndarray, graph: sp.csr_array) -> Iterator[np.ndarray]:
    shared = (1 - _OWN_WEIGHT) * graph
    step = sp.csr_array(shared + sp.diags_array(1 - shared.sum(1)), dtype=values.dtype)  # a lone point keeps all
    while True:
        values = step @ values
        yield values


def _divided(sums: np.ndarray) -> np.ndarray:
    return sums[:, :-1] / np.maximum(sums[:, -1:], 1e-30)
