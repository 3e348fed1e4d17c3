"""Two ways in which the solver compares factors, from sums that add up over the shards."""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from nsf._core.runtime.arrays import indicator
from nsf._core.space import moran
from nsf._core.space.geometry import Locations


class Pairs(NamedTuple):
    """Sums over pairs of values (a, b), for each factor."""

    n: int
    a: np.ndarray
    b: np.ndarray
    aa: np.ndarray
    bb: np.ndarray
    ab: np.ndarray

    @classmethod
    def of(cls, a: np.ndarray, b: np.ndarray) -> Self:
        """Of two arrays [n, L]."""
        a, b = a.astype(np.float64), b.astype(np.float64)
        return cls(len(a), a.sum(0), b.sum(0), *(np.einsum("il,il->l", *pair) for pair in ((a, a), (b, b), (a, b))))

    def slope(self) -> np.ndarray:
        """Of b on a. Where b is the mean of a's neighbors, it is Moran's I."""
        aa, _, ab = self._centered()
        return ab / np.where(aa > 1e-12 * self.aa, aa, np.inf)

    def turn(self) -> np.ndarray:
        """The gap between a and b as centered unit vectors: it tells their correlation. Flat ones are shorter."""
        aa, bb, ab = self._centered()
        first, second = (np.sqrt(own) + 0.01 * np.sqrt(raw) + 1e-30 for own, raw in ((aa, self.aa), (bb, self.bb)))
        return np.sqrt(np.maximum(aa / first**2 + bb / second**2 - 2 * ab / (first * second), 0))

    def _centered(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        aa, bb = (np.maximum(square - total**2 / self.n, 0) for square, total in ((self.aa, self.a), (self.bb, self.b)))
        return aa, bb, self.ab - self.a * self.b / self.n


class Probes(NamedTuple):
    """Matrices that average the observations at some locations, and at the neighbors of each."""

    here: sp.csr_array
    around: sp.csr_array

    @classmethod
    def of(cls, locations: Locations, stride: int) -> Self:
        """At every `stride`-th location that has neighbors."""
        members = locations.of_observation
        average = indicator(members, len(locations.points), 1 / locations.sizes[members])
        graph = locations.graph if stride == 1 else moran.graph(locations.points, locations.sections, stride)
        chosen = np.concatenate([np.arange(part.start, part.stop, stride) for part in locations.sections])
        linked = np.diff(graph.indptr) > 0
        return cls(average[chosen[linked]], graph[linked] @ average)

    def pairs(self, values: np.ndarray) -> Pairs:
        """Of values by observation."""
        return Pairs.of(self.here @ values, self.around @ values)
