"""Work on long arrays by chunks of rows, on the current pool, so that no temporary is as long as the data.

The cuts never depend on the number of threads, so neither does a sum over the chunks.
"""

from collections.abc import Callable

import numpy as np

from nsf._core.runtime import threads
from nsf._core.runtime.threads import Result

ROWS = 2**16
"""With a hundred factors, a temporary then takes 50 MB."""
CACHED_ROWS = ROWS // 8
"""For work with many temporaries, which should stay in the cache."""
ENTRIES = 2**20
"""Of a dense run of observations × genes, for the same reason."""


def cut(n: int, most: int | None = None) -> list[slice]:
    """Runs of `ROWS` rows, or of `most` if that is less. No rows are one empty run."""
    step = min(ROWS, most or ROWS)
    return [slice(start, min(start + step, n)) for start in range(0, max(n, 1), step)]


def each(function: Callable[[slice], Result], n: int, most: int | None = None) -> list[Result]:
    """`function(rows)` for each run."""
    runs = cut(n, most)
    return threads.run(function, runs) if len(runs) > 1 else [function(runs[0])]


def summed(function: Callable[[slice], np.ndarray], n: int) -> np.ndarray:
    """The sum of `function(rows)` over the runs."""
    return np.sum(each(function, n), 0)


def products(values: np.ndarray) -> np.ndarray:
    """`values.T @ values`, in float64."""
    return summed(lambda run: (part := values[run].astype(np.float64)).T @ part, len(values))


def filled(out: np.ndarray, function: Callable[[slice], np.ndarray], most: int | None = None) -> np.ndarray:
    """`out`, with `function(rows)` in each run of its rows."""

    def fill(rows: slice) -> None:
        out[rows] = function(rows)

    each(fill, len(out), most)
    return out
