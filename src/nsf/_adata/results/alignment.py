"""Which row of a fit is which row of an AnnData that may have been subset, reordered or renamed since.

The factors in `obsm` and the loadings in `varm` travel with their rows, so their bits identify the rows. Names only
decide between rows with equal values.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from nsf._adata.common import frames
from nsf._core.runtime import chunks

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Fingerprints:
    """A hash of each row's values, and one of its name."""

    values: np.ndarray
    names: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, names: pd.Index) -> Self:
        """Hash the rows."""
        return cls(hash_rows(rows), frames.hash_names(names))

    def locate(self, now: Self) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `now`: its row here or −1, and whether no other row here fits it as well."""
        if np.array_equal(self.values, now.values):
            same_names = np.array_equal(self.names, now.names)
            if same_names or not np.array_equal(np.sort(self.names), np.sort(now.names)):  # at most renamed
                return np.arange(len(now.values)), np.ones(len(now.values), bool)
        rows, unique = _search(self.values ^ self.names, now.values ^ now.names)
        if (renamed := rows < 0).any():
            rows[renamed], unique[renamed] = _search(self.values, now.values[renamed])
        return rows, unique


def hash_rows(values: np.ndarray) -> np.ndarray:
    """A number for the bits of each row."""
    values = np.asarray(values)

    def of(rows: slice) -> np.ndarray:
        hashes = np.zeros(rows.stop - rows.start, np.uint64)
        for column in np.asarray(values[rows], np.float64).T:
            hashes = (hashes ^ (column + 0.0).view(np.uint64)) * _MULTIPLIER
            hashes ^= hashes >> np.uint64(29)
        return hashes

    return chunks.filled(np.empty(len(values), np.uint64), of)


def _search(known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row that has each wanted value or −1, and whether it is the only one."""
    order, asked = np.argsort(known), np.argsort(wanted)  # a search for values in order stays in the cache
    known = known[order]
    starts = np.flatnonzero(np.append(True, known[1:] != known[:-1]))
    distinct, first, repeats = known[starts], np.minimum.reduceat(order, starts), np.diff(starts, append=len(known))
    at = np.empty(len(wanted), np.intp)
    at[asked] = np.minimum(np.searchsorted(distinct, wanted[asked]), len(distinct) - 1)
    found = distinct[at] == wanted
    return np.where(found, first[at], -1), found & (repeats[at] == 1)
