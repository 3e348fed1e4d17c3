"""Which row of a fit is which row of an AnnData that may have been subset, reordered or renamed since.

The factors in `obsm` and the loadings in `varm` travel with their rows, so their bits identify the rows. Between rows
with equal values the names decide, and then the order.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from nsf._adata.common import frames
from nsf._core.runtime import remote

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # a large odd number. The hashes are stored, so it can never change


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
        rows, certain = _search(self.values, now.values)
        if not (tied := np.flatnonzero((rows >= 0) & ~certain)).size:
            return rows, certain
        # After a renumbering, a name that is still there belongs to another row.
        renamed = now.names[certain & (now.names != self.names[rows])]
        if not np.isin(renamed, self.names).any():
            named, unique = _search(self.values ^ self.names, now.values[tied] ^ now.names[tied])
            rows[tied], certain[tied] = np.where(named >= 0, named, rows[tied]), unique
        return self._in_order(now, rows, certain)

    def _in_order(self, now: Self, rows: np.ndarray, certain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """If the rows have kept their order, each lies between its earliest and its latest possible place."""
        if certain.all() or (rows < 0).any() or (np.diff(rows[certain]) <= 0).any():
            return rows, certain
        known, last = np.where(certain, rows, -1), len(self.values) - 1
        earliest = _earliest(self.values, now.values, known)
        latest = last - _earliest(self.values[::-1], now.values[::-1], np.where(certain, last - rows, -1)[::-1])[::-1]
        if (np.diff(earliest) <= 0).any() or earliest[-1] > last:
            return rows, certain
        return earliest, earliest == latest


def hash_rows(values: np.ndarray) -> np.ndarray:
    """A number for the bits of each row."""
    return np.concatenate(remote.each(_hashes, values if remote.is_remote(values) else np.asarray(values)))


def _hashes(rows: np.ndarray) -> np.ndarray:
    hashes = np.zeros(len(rows), np.uint64)
    for column in np.asarray(rows, np.float64).T:
        hashes = (hashes ^ (column + 0.0).view(np.uint64)) * _MULTIPLIER
        hashes ^= hashes >> np.uint64(29)
    return hashes


def _earliest(then: np.ndarray, now: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each row that is not `known`, the first with its value after that of the row before, or one past the end."""
    rows, values = known.copy(), then.tolist()
    for at in np.flatnonzero(known < 0).tolist():
        try:
            rows[at] = values.index(int(now[at]), rows[at - 1] + 1 if at else 0)
        except ValueError:
            rows[at:] = len(values)
            break
    return rows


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
