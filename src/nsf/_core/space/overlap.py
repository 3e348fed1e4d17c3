"""Whether groups of points lie on top of each other, as pieces of tissue do that each have their own origin."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nsf._core.runtime import chunks, threads
from nsf._core.runtime.arrays import indicator, slices
from nsf._core.space.moran import N_NEIGHBORS
from nsf._core.space.nearest import nearest

_QUERIES = 20_000  # points whose neighbors are looked at: dozens in each of hundreds of pieces
_MIXED = 0.25  # of the neighbors; where pieces only touch, hardly any belong to another
_FEWEST = 30  # points that show a mixture among pieces that are otherwise apart
_CORE = 1.3  # standard deviations to each side; the edge of an even spread is at 1.73
_CLOSEST = 0.1  # of the gaps: few enough to be the crowded ones, and enough for a stable quantile
_CROWDED = 0.55  # the closest gaps over the median gap: 0.39 for random points, and 1 on a grid
_RARELY, _CLUSTERED = 0.25, 1.3  # of the neighbors that chance would put in one group


class Mixture(NamedTuple):
    """How groups that share their space lie in it. Cell types share space too, so that alone shows nothing."""

    crowded: bool  # some points are closer than the spots or cells of one tissue can be
    exclusive: bool  # the closest points are hardly ever of one group
    blind: bool  # a point's group says nothing of its neighbors', whereas cell types cluster


class Neighborhoods:
    """Some points, each with its nearest neighbors in its section."""

    def __init__(self, coords: np.ndarray, sections: np.ndarray) -> None:
        self.coords, self.sections = coords, _with_planes(coords, sections)
        by_section = indicator(self.sections, self.sections.max() + 1)
        self.section_sizes = np.diff(by_section.indptr)
        parts = [by_section.indices[part] for part in slices(by_section.indptr) if part.stop - part.start > N_NEIGHBORS]
        nothing = np.empty(0, int), np.empty(0), np.empty((0, N_NEIGHBORS), int)
        found = zip(nothing, *threads.run(self._within, parts), strict=True)
        self.rows, self.gaps, self.neighbors = map(np.concatenate, found)

    def _within(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        queries = members[:: len(self.coords) // _QUERIES + 1]
        distances, found = nearest(self.coords.take(members, 0), self.coords[queries], N_NEIGHBORS + 1)
        found = members[found]
        others = np.where(found[:, 1:] == queries[:, None], found[:, :1], found[:, 1:])  # after a tie
        return queries, distances[:, 1], others

    def adjoin(self, groups: np.ndarray) -> bool:
        """Whether groups border on each other, as the regions of one tissue do."""
        return bool((groups[self.neighbors] != groups[self.rows, None]).any()) and self.mixture(groups) is None

    def mixture(self, groups: np.ndarray) -> Mixture | None:
        """That of the groups within the sections, or `None` if they lie apart."""
        foreign = groups[self.neighbors] != groups[self.rows, None]
        if not foreign.any():
            return None
        pieces = _renumbered(self.sections * (groups.max() + 1) + groups)
        own, (centers, reach) = pieces[self.rows], _boxes(self.coords, pieces)
        mine, theirs = own[:, None], pieces[self.neighbors]
        intruding = (foreign & (np.abs(centers[mine] - centers[theirs]) <= reach[mine] + reach[theirs]).all(2)).mean(1)
        mixed = (np.bincount(own, intruding) > _MIXED * np.bincount(own))[own]
        if intruding.mean() <= _MIXED and mixed.sum() < _FEWEST:
            return None
        gaps, alike = self.gaps[mixed], ~foreign[mixed]
        close = np.quantile(gaps, _CLOSEST)
        closest = alike[gaps <= close, 0]
        by_chance = np.mean(np.bincount(pieces)[own] / self.section_sizes[self.sections[self.rows]], where=mixed)
        return Mixture(
            crowded=close <= _CROWDED * np.median(gaps),
            exclusive=closest.sum() + 1 <= _RARELY * max(alike.mean(), by_chance) * len(closest),
            blind=alike.mean() <= _CLUSTERED * by_chance,
        )


def _with_planes(coords: np.ndarray, sections: np.ndarray) -> np.ndarray:
    """The sections, each split into its planes if it is a stack of them. Serial sections do not overlap."""
    sections = sections.astype(np.int64)
    if coords.shape[1] < 3:
        return sections
    levels, axis = min(((np.unique(axis), axis) for axis in coords.T[::-1]), key=lambda pair: len(pair[0]))
    if len(levels) > len(coords) // _FEWEST:
        return sections
    return _renumbered(sections * len(levels) + np.searchsorted(levels, axis))


def _renumbered(codes: np.ndarray) -> np.ndarray:
    """From 0 on, without gaps."""
    used = np.unique(np.concatenate(chunks.each(lambda rows: np.unique(codes[rows]), len(codes))))
    return chunks.filled(np.empty_like(codes), lambda rows: np.searchsorted(used, codes[rows]))


def _boxes(coords: np.ndarray, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each piece's center and half its core's size, along the axes that the pieces share, however they are turned."""
    n, sizes = len(pieces), np.bincount(pieces)

    def average(values_at: Callable[[slice], np.ndarray]) -> np.ndarray:
        return chunks.summed(lambda rows: indicator(pieces[rows], len(sizes)) @ values_at(rows), n) / sizes[:, None]

    def offsets(rows: slice) -> np.ndarray:
        return coords[rows] - centers.take(pieces[rows], 0)

    centers = average(coords.__getitem__)
    axes = np.linalg.eigh(chunks.summed(lambda rows: (own := offsets(rows)).T @ own, n))[1]
    farthest = max(chunks.each(lambda rows: np.abs(offsets(rows)).max(), n))
    return centers @ axes, _CORE * np.sqrt(average(lambda rows: (offsets(rows) @ axes) ** 2)) + 1e-6 * farthest
