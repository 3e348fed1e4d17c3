"""Kinds of cell, from the counts of each factor that the cells have made: a mixture of multinomials."""

from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from scipy.special import softmax

from nsf._core.analysis.domains import mixtures
from nsf._core.model.evidence import CHANCE
from nsf._core.model.postprocess import normalized
from nsf._core.model.spill import TELLING_COUNTS

MOST = 200  # the work grows with the square of the number

_STEPS = 15  # of expectation maximization, by when hardly a cell still moves
_FEWEST = 5  # cells of a kind: fewer may be a few doublets
_WIDTH = 0.12  # of the density's kernel, between two centers that are 1 apart: narrow enough to show a gap


class Kinds(NamedTuple):
    """A label has one kind or several."""

    log_shares: np.ndarray  # of the factors in each, [K, L]
    log_sizes: np.ndarray  # [K]
    labels: np.ndarray  # whether each has each label, [K, labels]

    @classmethod
    def of(cls, counts: np.ndarray, members: np.ndarray, least: np.ndarray) -> Self:
        """From cells [n, L] and their weights in each kind [n, K]. Some kind has the `least` share of each factor."""
        shares = normalized(members.T @ (counts / np.sqrt(counts.sum(1, keepdims=True))) + 1e-3, 1)
        highest = shares.argmax(0), np.arange(len(least))
        shares[highest] = np.maximum(shares[highest], least)
        return cls(np.log(normalized(shares, 1)), np.log(normalized(members.sum(0), 0) + 1e-12), np.eye(len(shares)))

    def probabilities(self, counts: np.ndarray) -> np.ndarray:
        """Of each label, [n, labels]."""
        evidence = counts @ self.log_shares.T / (1 + counts.sum(1, keepdims=True) / TELLING_COUNTS)
        return softmax(evidence + self.log_sizes, axis=1) @ self.labels


def find(counts: np.ndarray, weights: np.ndarray, is_rare: np.ndarray, n_labels: int | None) -> Kinds:
    """From a sample [n, L], whose cells stand for `weights` each. It begins with a kind for each factor.

    A factor that `is_rare` holds only the markers of its cells, so its kind would drift off to a common one's.
    """
    shares = normalized(counts, 1)
    roots, least = np.sqrt(shares), is_rare * (normalized(counts * shares**2 + 1e-300, 0) * shares).sum(0) / 2

    def settled(groups: list[np.ndarray], n_steps: int) -> tuple[Kinds, np.ndarray]:
        members = np.zeros((len(counts), len(groups)))
        for kind, rows in enumerate(groups):
            members[rows, kind] = 1
        for _ in range(n_steps):
            members = (kinds := Kinds.of(counts, members * weights[:, None], least)).probabilities(counts)
        return kinds, members.argmax(1)

    first = (shares / np.sqrt(np.average(shares, 0, weights) + 1e-30)).argmax(1)
    groups = _split(_groups(settled(_groups(first), _STEPS)[1]), roots, n_labels)
    kinds, _ = settled(groups, 1)  # more steps would join again what only the number has divided
    joined = _joined_to(groups, roots, n_labels) if n_labels else _joined_without_gaps(groups, roots, is_rare)
    return kinds._replace(labels=mixtures.one_hot(joined, len(groups))[:, np.unique(joined)])


def _groups(labels: np.ndarray) -> list[np.ndarray]:
    sizes = np.bincount(labels)
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(sizes >= min(_FEWEST, sizes.max()))]


def _split(groups: list[np.ndarray], roots: np.ndarray, n_labels: int | None) -> list[np.ndarray]:
    """Wherever there is a clear gap, as between kinds that mix the same factors; then the widest, up to the number."""

    def halves(rows: np.ndarray) -> list[np.ndarray]:
        side = mixtures.nearest(roots[rows], mixtures.with_one_more(roots[rows], roots[rows].mean(0, keepdims=True)))
        return [rows[side == each] for each in np.unique(side)]

    def at_gaps(rows: np.ndarray) -> list[np.ndarray]:
        if len(parts := halves(rows)) == 2:
            low, high = _valley(*(roots[part] for part in parts))
            if high / 2 - low > CHANCE * np.sqrt(high + low):
                return at_gaps(parts[0]) + at_gaps(parts[1])
        return [rows]

    groups = [part for rows in groups for part in at_gaps(rows)]
    for _ in range((n_labels or 0) - len(groups)):
        groups += halves(groups.pop(int(np.argmax([len(rows) * roots[rows].var(0).sum() for rows in groups]))))
    return groups


def _joined_without_gaps(groups: list[np.ndarray], roots: np.ndarray, is_rare: np.ndarray) -> np.ndarray:
    """A label for each. Those are one that the same factor leads and no valley parts, as where a program is graded."""
    centers, labels = np.array([roots[rows].mean(0) for rows in groups]), np.arange(len(groups))
    leaders, free = centers.argmax(1), np.setdiff1d(labels, centers[:, is_rare].argmax(0))
    for first, second in combinations(free, 2):
        if leaders[first] == leaders[second]:
            low, high = _valley(roots[groups[first]], roots[groups[second]])
            if low >= high:
                labels[labels == labels[second]] = labels[first]
    return labels


def _joined_to(groups: list[np.ndarray], roots: np.ndarray, n_labels: int) -> np.ndarray:
    """A label for each, by Ward's rule. scipy's takes no sizes."""
    sums, sizes = np.array([roots[rows].sum(0) for rows in groups]), np.array([len(rows) for rows in groups])
    labels = np.arange(len(groups))
    while len(left := np.unique(labels)) > n_labels:
        centers, pairs = sums[left] / sizes[left, None], np.triu_indices(len(left), 1)
        costs = ((centers[:, None] - centers) ** 2).sum(2) / np.add.outer(1 / sizes[left], 1 / sizes[left])
        first, second = left[np.transpose(pairs)[costs[pairs].argmin()]]
        sums[first], sizes[first] = sums[first] + sums[second], sizes[first] + sizes[second]
        labels[labels == second] = first
    return labels


def _valley(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """About how many cells lie at the emptiest place between two groups' centers, and at the emptier center."""
    step = second.mean(0) - first.mean(0)
    along = (np.vstack([first, second]) - first.mean(0)) @ step / (step @ step + 1e-30)
    density = np.exp(-(((along[:, None] - np.linspace(0, 1, round(1 / _WIDTH) + 1)) / _WIDTH) ** 2) / 2).sum(0)
    return density[1:-1].min(), density[[0, -1]].min()
