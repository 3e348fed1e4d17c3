"""Recognizing values that were scaled to one total or logged, as opposed to counts that were merely corrected."""

import numpy as np
import scipy.sparse as sp

from nsf._core.runtime.arrays import slices

_LARGEST_LOG = 20.0  # a million counts in base 2
_TOLERANCE = 1e-3  # a file with four digits keeps so much


def is_normalized(block: sp.csr_array, maybe_logged: bool) -> bool:
    """Whether the rows have one total or, with a logarithm undone, one total or multiples of their smallest value.

    Where something else says that they are `maybe_logged`, it is enough that the values are small.
    """
    small = block.nnz > 0 and block.data.max() <= _LARGEST_LOG
    if small and maybe_logged:
        return True
    rows = [block.data[row].astype(np.float64) for row in slices(block.indptr)]
    rows = [row for row in rows if len(np.unique(row)) > 2]
    if len(rows) < 3:
        return False
    return _have_one_total(rows) or (small and _are_logged(rows))


def _are_logged(rows: list[np.ndarray]) -> bool:
    for log_base in np.log([np.e, 2, 10]):
        unlogged = [np.expm1(log_base * row) for row in rows]
        if _have_one_total(unlogged) or np.mean([_are_multiples(row) for row in unlogged]) > 0.25:
            return True
    return False


def _have_one_total(rows: list[np.ndarray]) -> bool:
    totals = np.array([row.sum() for row in rows])
    return bool(np.ptp(totals) <= _TOLERANCE * totals.max())


def _are_multiples(row: np.ndarray) -> bool:
    multiples = np.unique(row)[:8] / row.min()
    return bool(multiples[-1] < 1 / _TOLERANCE and np.abs(multiples - multiples.round()).max() < 10 * _TOLERANCE)
