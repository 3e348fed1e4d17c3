"""The probability that an observation is of no type of the reference, though one of them has most of its counts.

Either no mixture comes near its counts. Or it belongs to a group that passes for a type, but lacks its markers.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, kl_div, xlogy

from nsf._core.counts.blocks import with_values
from nsf._core.methods.nmf import by_factor
from nsf._core.model.dataset import Dataset
from nsf._core.model.expectation import Expectation
from nsf._core.model.postprocess import normalized
from nsf._core.model.sampling import DENSE, LARGE, evenly
from nsf._core.reference.matching import gene_weights

_MOST_MISFIT = np.log(2)  # the counts that it has are then typically twice what any mixture gives
_LEAST_EVIDENCE = 0.75  # the gap between two groups, in standard deviations, times the log fold of their markers
_MARKER_WEIGHT = 0.1  # of all genes' weight in a split; without it, the commonest split is found, not that of markers
_TAILS = 1.5  # the log odds are divided by it, since cells stray further than normal values do
_FEWEST_ROWS, _STEPS, _MOST_SPLITS = 30, 30, 3


class _Split(NamedTuple):
    """Of the observations that one type leads, into its own and those of a relative."""

    scale: np.ndarray  # of their expected counts, so that no gene is off in all of them, [J]
    slopes: np.ndarray  # of the relative's log odds on the residuals, [J]
    intercept: float
    probability: float  # that it is no kind of this type

    def members(self, counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """The probability that each row is the relative's."""
        return expit((_residuals(counts, expected * self.scale) @ self.slopes + self.intercept) / _TAILS)


def probabilities(data: Dataset, genes: Expectation, profiles: np.ndarray, leaders: np.ndarray) -> np.ndarray:
    """`genes` has the states of the fitted factors, and `profiles` [J, L] the reference's types.

    `leaders` are the observations' types, or −1.
    """
    if not len(led := np.flatnonzero(leaders >= 0)):
        return np.zeros(len(leaders))
    n_rows = min(LARGE.rows, int(LARGE.nonzeros / max(data.totals.nonzeros_by_observation.mean(), 1)))
    rows = led[evenly(len(led), n_rows, weights=1 / np.bincount(leaders[led])[leaders[led]])]
    splits = data.counts.with_sample(rows, partial(_splits, genes, profiles, data.batches[rows], leaders[rows]))
    shared = {"genes": genes, "splits": splits, "weights": gene_weights(data.totals.by_gene)}
    return np.concatenate(list(data.counts.stream(_of_block, data.batches, leaders, **shared)))


def _of_block(
    block: sp.csr_array,
    batches: np.ndarray,
    leaders: np.ndarray,
    genes: Expectation,
    splits: list[tuple[int, _Split]],
    weights: np.ndarray,
) -> np.ndarray:
    expected = _expected(block, batches, genes)
    # With one count added, the logarithm's mean is not above zero for Poisson counts, however few.
    folds = with_values(block, xlogy(block.data, block.data / (expected[block.tocoo().coords] + 1)))
    known = 1 - _past(folds @ weights / (block @ weights + 1e-9), _MOST_MISFIT)
    for code, split in splits:
        rows = np.flatnonzero(leaders == code)
        known[rows] *= 1 - split.probability * split.members(block[rows].toarray(), expected[rows])
    return 1 - known


def _splits(
    genes: Expectation, profiles: np.ndarray, batches: np.ndarray, leaders: np.ndarray, counts: sp.csr_array
) -> list[tuple[int, _Split]]:
    splits = []
    for code, own in enumerate(profiles.T):
        others, rows = np.delete(profiles, code, 1).mean(1), np.flatnonzero(leaders == code)
        markers, rows = normalized(kl_div(own, others) * (own > others), 0), rows[evenly(len(rows), DENSE.rows)]
        if len(rows) < _FEWEST_ROWS:
            continue
        seen, expected = counts[rows].toarray(), _expected(counts[rows], batches[rows], genes)
        for _ in range(_MOST_SPLITS):
            if len(seen) < _FEWEST_ROWS or not (split := _split(seen, expected, markers)).probability:
                break
            splits.append((code, split))
            is_own = split.members(seen, expected) < 0.5
            seen, expected = seen[is_own], expected[is_own]
    return splits


def _split(counts: np.ndarray, expected: np.ndarray, markers: np.ndarray) -> _Split:
    """Two normal groups of residuals by expectation maximization, from the halves with more and fewer markers."""
    scale = (counts.sum(0) + 1) / (expected.sum(0) + 1)
    residuals = _residuals(counts, expected * scale)
    residuals -= (center := residuals.mean(0))
    variances = residuals.var(0)
    precisions = (1 + _MARKER_WEIGHT * len(markers) * markers) / (variances + 0.3 * variances.mean() + 1e-12)
    own_terms, scores = residuals**2 @ precisions, -residuals @ markers
    members = expit(4 * (scores - np.median(scores)) / (scores.std() + 1e-12))
    for _ in range(_STEPS):
        groups = normalized(np.column_stack([members, 1 - members]) + 1e-9, 0)
        contrast = groups @ [1, -1]
        direction = contrast @ residuals * precisions
        # Without a row's own part in the direction. With many genes, that alone would part any two groups.
        scores = residuals @ direction - contrast * own_terms
        means = scores @ groups
        variance = np.average((scores[:, None] - means) ** 2, weights=groups * [members.mean(), 1 - members.mean()])
        slope = max(means @ [1, -1], 0) / (variance + 1e-30)
        intercept = np.log((members.sum() + 1) / ((1 - members).sum() + 1)) - slope * means.mean()
        members = expit(slope * scores + intercept)
    groups = np.column_stack([members, 1 - members])
    loss = markers @ np.log((counts.T @ groups + 1) / ((expected * scale).T @ groups + 1)) @ [-1, 1]
    gap, sign = slope * np.sqrt(variance), np.sign(loss)
    # The square of the log fold between halves that differ only by Poisson noise. It is large for faint cells.
    chance = 2 * markers**2 @ (1 / (counts.mean(0) + 0.1))
    probability = _past(gap * np.sqrt(max(loss**2 - chance, 0)), _LEAST_EVIDENCE)
    return _Split(scale, sign * slope * direction, sign * (intercept - slope * center @ direction), float(probability))


def _past(values: np.ndarray, limit: float) -> np.ndarray:
    """From 0 at 15% under the limit to 1 at 15% over it."""
    return np.clip((values / limit - 0.85) / 0.3, 0, 1)


def _expected(block: sp.csr_array, batches: np.ndarray, genes: Expectation) -> np.ndarray:
    """Of the best mixture for each row, [n, J]."""
    activity = by_factor(block, batches, genes) / (genes.factor_exposure()[batches] + 1e-15)
    return genes.counts(activity, batches)


def _residuals(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Of about equal variance, for cells that differ beyond the Poisson."""
    return (np.sqrt(counts + 0.4) - np.sqrt(expected + 0.4)) / np.sqrt(1 + 0.3 * expected)
