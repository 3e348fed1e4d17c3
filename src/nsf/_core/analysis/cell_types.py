"""Kinds of cell, from the counts of each factor that the cells have made: a mixture of multinomials."""

from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import pdist
from scipy.special import softmax

from nsf._core.analysis import mixtures
from nsf._core.model.evidence import CHANCE
from nsf._core.model.postprocess import normalized
from nsf._core.model.spill import TELLING_COUNTS

_STEPS = 15  # of expectation maximization, by when hardly a cell still moves
_FEWEST = 5  # cells of a kind: fewer may be a few doublets
_NEAR = 0.4  # of the usual distance between kinds: a smooth prior moves the cells along a border less far
_WIDTH = 0.12  # of the density's kernel, between two centers that are 1 apart: narrow enough to show a gap


class Mixture(NamedTuple):
    """Of multinomials."""

    log_shares: np.ndarray  # of the factors in each class, [K, L]
    log_sizes: np.ndarray  # [K]

    @classmethod
    def of(cls, counts: np.ndarray, members: np.ndarray) -> Self:
        """From cells [n, L] and their weights in each class [n, K]. Deep cells weigh more, but not in full."""
        sums = members.T @ (counts / np.sqrt(counts.sum(1, keepdims=True) + 1e-30)) + 1e-3
        return cls(np.log(normalized(sums, 1)), np.log(members.sum(0) + 1e-12))

    def probabilities(self, counts: np.ndarray) -> np.ndarray:
        """[n, K]."""
        evidence = counts @ self.log_shares.T / (1 + counts.sum(1, keepdims=True) / TELLING_COUNTS)
        return softmax(evidence + self.log_sizes, axis=1)


class Kinds(NamedTuple):
    """A rare factor holds only the markers of its cells, so it alone tells them. A label has one kind or several."""

    is_rare: np.ndarray  # [L]
    common: Mixture  # on the other factors
    rare: Mixture  # on `_by_rarity`; its first class is all common kinds
    labels: np.ndarray  # whether each common kind, and then each rare one, has each label

    def probabilities(self, counts: np.ndarray) -> np.ndarray:
        """Of each label, [n, labels]."""
        rare = self.rare.probabilities(_by_rarity(counts, self.is_rare))
        return np.hstack([rare[:, :1] * self.common.probabilities(counts[:, ~self.is_rare]), rare[:, 1:]]) @ self.labels


def find(counts: np.ndarray, weights: np.ndarray, is_rare: np.ndarray, n_labels: int | None) -> Kinds:
    """From a sample [n, L], whose cells stand for `weights` each."""
    roots, by_rarity = np.sqrt(normalized(counts, 1)), _by_rarity(counts, is_rare)
    rare = _rare(by_rarity, weights)
    classes = rare.probabilities(by_rarity).argmax(1)
    found = np.flatnonzero(np.bincount(classes)[1:] >= _FEWEST) + 1
    rare = Mixture(*(table[np.append(0, found)] for table in rare))
    is_common = ~np.isin(classes, found) | (classes > 0).all()
    others, weights, common_roots = counts[is_common][:, ~is_rare], weights[is_common], roots[is_common]
    groups = _split(_common(others, weights), common_roots, (n_labels or 0) - len(found))
    parts = [common_roots[rows] for rows in groups] + [roots[classes == each] for each in found]
    labels = _joined_to(parts, n_labels) if n_labels else _joined_without_gaps(parts, len(groups))
    common = Mixture.of(others, _members(groups, weights))
    if len(parts) == n_labels:  # of two halves that only the number has parted, the larger would take all cells
        common = common._replace(log_sizes=np.zeros(len(groups)))
    return Kinds(is_rare, common, rare, labels[:, None] == np.unique(labels))


def _common(counts: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """The cells of each kind. At first there is one for each factor."""
    shares = normalized(counts, 1)
    members = _members(_groups((shares / np.sqrt(np.average(shares, 0, weights) + 1e-30)).argmax(1)), weights)
    for _ in range(_STEPS):
        members = Mixture.of(counts, members).probabilities(counts) * weights[:, None]
    return _groups(members.argmax(1))


def _members(groups: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    return np.column_stack([weights * np.isin(np.arange(len(weights)), rows) for rows in groups])


def _by_rarity(counts: np.ndarray, is_rare: np.ndarray) -> np.ndarray:
    """The counts of all common factors together, and then of each rare one."""
    return np.column_stack([counts[:, ~is_rare].sum(1), counts[:, is_rare]])


def _rare(counts: np.ndarray, weights: np.ndarray) -> Mixture:
    """A rare kind has the share of its factor that the cells with most of it have. A learned one would drift down."""
    shares = normalized(counts, 1)
    table = np.tile(normalized(weights @ counts + 1e-12, 0), (counts.shape[1], 1))
    highest = np.minimum((normalized(counts * shares + 1e-300, 0) * shares).sum(0), 0.99)
    np.fill_diagonal(table[1:, 1:], (highest / (1 - highest))[1:])
    mixture = Mixture(np.log(normalized(table, 1)), np.log(table[0]))
    for _ in range(_STEPS):
        mixture = mixture._replace(log_sizes=np.log(weights @ mixture.probabilities(counts) + 1e-12))
    return mixture


def _groups(labels: np.ndarray) -> list[np.ndarray]:
    sizes = np.bincount(labels)
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(sizes >= min(_FEWEST, sizes.max()))]


def _split(groups: list[np.ndarray], roots: np.ndarray, fewest: int) -> list[np.ndarray]:
    """Wherever there is a clear gap, as between kinds that mix the same factors; then the widest, up to `fewest`."""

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
    for _ in range(fewest - len(groups)):
        groups += halves(groups.pop(int(np.argmax([len(rows) * roots[rows].var(0).sum() for rows in groups]))))
    return groups


def _joined_without_gaps(parts: list[np.ndarray], n_common: int) -> np.ndarray:
    """A label for each. Common kinds that one factor leads are one if they are near, or no valley parts them."""
    centers, labels = np.array([part.mean(0) for part in parts]), np.arange(len(parts))
    distances = pdist(centers[:n_common])
    for (first, second), distance in zip(combinations(range(n_common), 2), distances, strict=True):
        if centers[first].argmax() == centers[second].argmax():
            low, high = _valley(parts[first], parts[second])
            if low >= high or distance < _NEAR * np.median(distances):
                labels[labels == labels[second]] = labels[first]
    return labels


def _joined_to(parts: list[np.ndarray], n_labels: int) -> np.ndarray:
    """A label for each, by Ward's rule. scipy's takes no sizes."""
    sums, sizes = np.array([part.sum(0) for part in parts]), np.array([len(part) for part in parts])
    labels = np.arange(len(parts))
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
