"""The spill in one section: how much and how far, and then which lineage each cell is and what it was given."""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree
from scipy.special import softmax

from nsf._core.model.evidence import CHANCE
from nsf._core.model.postprocess import normalized
from nsf._core.model.sampling import SMALL, evenly
from nsf._core.model.spill import ALL, REACH, TELLING_COUNTS
from nsf._core.runtime import chunks
from nsf._core.space.nearest import are_even, tree_of

_RINGS = (1, 3, REACH)  # the curve has a step at the usual distance of each of these neighbors
_LEAST_RATE = 0.02  # on a whole slide nearly any trace is sure, so it must also be sizable
# Two lineages in one cell, against in two neighbors: cells have 0.4 to 0.88, squares of cells 0.8, smooth blends 1.
_MOST_TOGETHER, _MOST_TOGETHER_IF_EVEN = 0.9, 0.7
_DOUBT_IF_EVEN = 2  # spots must be so many times as sure: the sharp edges of regions give a few standard errors
_MOST_UNSEEN = 0.5  # of the rate, from cells above and below the section: all cells make what is beyond that
_STEPS = 6  # of reweighted least squares, which is Newton's method


class Section(NamedTuple):
    """Its part of a `Spill`."""

    own: np.ndarray
    rate: float
    distance: float  # in spacings
    evidence: float  # in standard errors


class _Around(NamedTuple):
    """Some cells and their neighbors, the nearest first."""

    counts: np.ndarray  # of each lineage, [n, G]
    distances: np.ndarray  # [n, REACH]
    offered: np.ndarray  # each neighbor's shares, at the geometric mean of the two depths, [n, REACH, G]

    @classmethod
    def of(cls, tree: KDTree, counts: np.ndarray, rows: np.ndarray | slice) -> Self:
        distances, neighbors = tree.query(tree.data[rows], range(2, REACH + 2))
        own, others = counts[rows], counts[neighbors]
        return cls(own, distances, others * np.sqrt(own.sum(1)[:, None] / (others.sum(2) + 1e-9))[..., None])

    def in_rings(self, edges: np.ndarray) -> np.ndarray:
        """Whether each neighbor lies in each ring, [n, rings, REACH]."""
        return (np.searchsorted(edges, self.distances)[:, None] == np.arange(len(edges))[:, None]).astype(np.float32)

    def sources(self, edges: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """What each ring offers and, last, the cells above and below the section, [n, G, rings + 1]."""
        unseen = self.counts.sum(1)[:, None, None] * usual
        return np.concatenate([self.in_rings(edges) @ self.offered, unseen], axis=1).swapaxes(1, 2)


def measure(points: np.ndarray, counts: np.ndarray, members: np.ndarray, made: np.ndarray) -> Section | None:
    """From the cells' counts of each lineage [n, G], at distinct points. None if they show no spill.

    `members` and `made` [G, L] say which factors each lineage has, and which it makes.
    """
    if len(points) <= 2 * REACH:
        return None
    tree = tree_of(points)
    sample = _Around.of(tree, counts, evenly(len(points), SMALL.rows))
    is_foreign = sample.counts < sample.counts.max(1, keepdims=True)
    is_even = are_even(sample.distances[:, 0])
    doubt = _DOUBT_IF_EVEN if is_even else 1
    if not _are_cells(sample, is_even) or (evidence := _evidence(sample, is_foreign) / doubt) < CHANCE:
        return None
    edges = np.median(sample.distances[:, np.subtract(_RINGS, 1)], axis=0)
    edges[-1] = np.quantile(sample.distances[:, -1], 0.9)  # a cell that lies apart gets nothing
    usual = normalized(sample.counts.sum(0), 0)
    sources = sample.sources(edges, usual)
    curve = _regression(sources[is_foreign], sample.counts[is_foreign])
    given = (curve[:-1] @ sample.in_rings(edges)) * sample.offered.sum(2)
    if (rate := given.sum() / sample.counts.sum()) < _LEAST_RATE:
        return None
    common = max(1 - _MOST_UNSEEN * rate / (curve[-1] + 1e-9), 0)
    log_prior = np.log((~is_foreign).mean(0) + 1 / len(points))

    def own(rows: slice) -> np.ndarray:
        """What a cell's lineage makes, and of the others what its neighbors cannot explain."""
        cells = _Around.of(tree, counts, rows)
        given = cells.sources(edges, usual) * curve
        most = given[..., :-1].sum(2) / min(rate, 1)  # what it would have if all of its counts were theirs
        explained = np.minimum(most, cells.counts - common * given[..., -1]).clip(0)
        by_lineage = _lineages(cells.counts, given.sum(2), log_prior) @ made
        return np.rint(ALL * np.maximum(by_lineage, (1 - explained / (cells.counts + 1e-9)) @ members))

    shares = chunks.filled(np.empty((len(points), members.shape[1]), np.uint8), own, chunks.CACHED_ROWS)
    return Section(shares, float(rate), float(np.average(sample.distances, weights=given)), evidence)


def _are_cells(sample: _Around, is_even: bool) -> bool:
    """Whether each is of one lineage rather than a blend. Spots, bins and beads are evenly spaced, and mix cells."""
    own, others = normalized(sample.counts, 1), normalized(sample.offered, 2).mean(1)
    within, between = ((sample.counts * (1 - shares)).sum() for shares in (own, others))
    return bool(within < (_MOST_TOGETHER_IF_EVEN if is_even else _MOST_TOGETHER) * between)


def _evidence(sample: _Around, is_foreign: np.ndarray) -> float:
    """That cells have more of those other lineages that lie nearest, among all that lie around."""
    offered = normalized(sample.offered, 2)
    near, far = (part.mean(1) for part in np.split(offered, [_RINGS[1]], axis=1))
    shares, nearer, around = (
        is_foreign * (each - (each * is_foreign).sum(0) / np.maximum(is_foreign.sum(0), 1))
        for each in (normalized(sample.counts, 1), near - far, offered.mean(1))
    )
    shares, nearer = (
        each - around * np.vdot(each, around) / (np.vdot(around, around) + 1e-30) for each in (shares, nearer)
    )
    products = (shares * nearer).sum(1)
    return float(products.sum() / (np.linalg.norm(products) + 1e-30))


def _regression(sources: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The nonnegative slopes of Poisson counts [n] on their sources [n, k]."""
    sources = sources.astype(np.float64)
    slopes = np.full(sources.shape[1], counts.sum() / sources.sum())
    for _ in range(_STEPS):
        errors = np.sqrt(sources @ slopes + 0.1)  # a tenth of a count, so that no entry outweighs all the others
        slopes = nnls(sources / errors[:, None], counts / errors)[0]
    return slopes.astype(np.float32)


def _lineages(counts: np.ndarray, given: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
    """The probability that a cell is of each, if the others' counts are what it is usually `given`; all [n, G]."""
    totals = counts.sum(1, keepdims=True) + 1e-9
    foreign = given / totals + 1e-6
    foreign *= np.minimum(1, 0.5 / foreign.sum(1, keepdims=True))  # a cell has made at least half of its counts
    evidence = counts * np.log1p((1 - foreign.sum(1, keepdims=True)) / foreign) / (1 + totals / TELLING_COUNTS)
    return softmax(evidence + log_prior, axis=1)
