"""How many domains a tissue has, judged on held-out locations."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from nsf._core.analysis import mixtures
from nsf._core.analysis.domains import smoothing
from nsf._core.analysis.domains.composition import Composition
from nsf._core.model.evidence import CHANCE
from nsf._core.model.sampling import LARGE, SMALL
from nsf._core.runtime import chunks, threads
from nsf._core.runtime.arrays import indicator, some_rows

_MOST = 30  # more could not be told apart on a map, and each number costs a k-means
_SAMPLE = 5_000  # locations for k-means, which runs for every number in every fold
_FOLDS = 5  # with a fifth held out, nearly every location keeps most of its neighbors
_LEAST_GAIN = 0.015  # for one more domain, as a share of what domains can explain, at a scale of 1


def choose(composition: Composition, graph: sp.csr_array, scale: float, rng: np.random.Generator) -> int:
    """The fewest domains that explain the held-out locations about as well as any number, at a price for each."""
    n, rounds = len(composition.values), smoothing.at_scale(composition.rounds, scale)
    mean = chunks.summed(lambda run: _scored(composition, run).sum(0), n) / n
    fold_of = rng.permutation(n) % _FOLDS
    folds = [fold_of == fold for fold in range(min(_FOLDS, -(-_FOLDS * SMALL.rows // n)))]
    averages = [smoothing.averaged_without(held_out, composition.of_factors, graph, rounds) for held_out in folds]
    explain = partial(_explained, composition, mean, some_rows(n, _SAMPLE, rng))
    explained = np.hstack(threads.run(explain, folds, averages))
    gains = explained.sum(1) - explained[0].sum()
    worth = gains - scale * _LEAST_GAIN * gains.max() * np.arange(len(gains))
    errors = (explained - explained[worth.argmax()]).std(1) * np.sqrt(explained.shape[1])
    return 1 + int((worth + CHANCE * errors >= worth.max()).argmax())


def _scored(composition: Composition, rows: np.ndarray | slice) -> np.ndarray:
    """Roots of shares. On the log scale, the traces that a factor leaves beyond a border would be worth a domain."""
    values = composition.of_factors[rows] + composition.means
    return np.exp(values / 2) if composition.logged else values


def _explained(
    composition: Composition, mean: np.ndarray, rows: np.ndarray, held_out: np.ndarray, averages: np.ndarray
) -> np.ndarray:
    """What the means of 1, 2, … domains account for at some held-out locations, [numbers, locations]."""
    sides = np.flatnonzero(held_out), np.flatnonzero(~held_out)
    tested, known = (side[:: len(side) // LARGE.rows + 1] for side in sides)
    at_tested, at_known = (_scored(composition, side) - mean for side in (tested, known))
    around_tested, around_known = averages[tested], averages[known]
    sample, explained = averages[rows], np.empty((_MOST, len(tested)))
    centers, batches = sample.mean(0, keepdims=True), composition.batches.codes
    n_batches = int(batches.max()) + 1
    for i in range(_MOST):
        centers = mixtures.with_one_more(sample, centers) if i else centers
        means = _means(at_known, mixtures.nearest(around_known, centers), len(centers), batches[known], n_batches)
        predicted = means[batches[tested], mixtures.nearest(around_tested, centers)]
        explained[i] = (predicted * (2 * at_tested - predicted)).sum(1)  # the fall in the sum of squares
    return explained


def _means(values: np.ndarray, labels: np.ndarray, n_domains: int, batches: np.ndarray, n_batches: int) -> np.ndarray:
    """Of each domain, [B, K, D]. With several batches they are the others', so dividing one's own gains nothing."""
    members = indicator(batches * n_domains + labels, n_batches * n_domains)
    sums = np.column_stack([members @ values, members.sum(1)]).reshape(n_batches, n_domains, -1)
    if n_batches > 1:
        sums = sums.sum(0) - sums
    return sums[..., :-1] / np.maximum(sums[..., -1:], 1)
