"""Parts of the neighbor graph that can be worked on alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nsf._core.runtime import threads
from nsf._core.space.geometry import Locations

_SIZE = 2**15  # locations, without the margin


class Window(NamedTuple):
    """A compact patch of locations with a margin. Only the outermost of those lack neighbors."""

    rows: np.ndarray  # ascending, [n]
    inner: np.ndarray  # where the patch stands among them
    graph: sp.csr_array  # [n, n]


def each(function: Callable[[Window], None], locations: Locations, n_steps: int) -> None:
    """Call `function` on windows whose patches come out as in the whole graph, after so many steps to neighbors."""
    graph, patches = locations.graph, np.array_split(locations.curve, -(-len(locations.points) // _SIZE))
    threads.run(lambda patch: function(_around(patch, graph, n_steps)), patches)


def _around(patch: np.ndarray, whole: sp.csr_array, n_steps: int) -> Window:
    reached, rings = np.zeros(whole.shape[0], bool), [patch]
    for _ in range(n_steps):
        reached[rings[-1]] = True
        neighbors = whole[rings[-1]].indices
        rings.append(np.unique(neighbors[~reached[neighbors]]))
    rows = np.sort(np.concatenate(rings))
    reached[rings[-1]] = True
    links = whole[rows]
    links.data[~reached[links.indices]] = 0
    links.eliminate_zeros()
    graph = sp.csr_array((links.data, np.searchsorted(rows, links.indices), links.indptr), shape=(len(rows),) * 2)
    return Window(rows, np.searchsorted(rows, patch), graph)
