"""The genes that two tables of genes have in common, whichever of their columns name them alike."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from nsf._adata.common import frames
from nsf._adata.inputs import matrices


def match(ours: Any, theirs: Any, totals: np.ndarray) -> np.ndarray:
    """For each of our genes, its row among theirs or −1. Of theirs with one name, that with the largest total."""
    by_total = np.argsort(-totals, kind="stable")

    def rows(wanted: pd.Index, names: pd.Index) -> np.ndarray:
        firsts = by_total[~names[by_total].duplicated()]
        return np.append(firsts, -1)[names[firsts].get_indexer(wanted)]

    def either_way(wanted: pd.Index, names: pd.Index) -> np.ndarray:
        exact = rows(wanted, names)
        return np.where(exact >= 0, exact, rows(_plain(wanted), _plain(names)))

    found = [either_way(*pair) for pair in product(_names(ours), _names(theirs))]
    return max(found, key=lambda each: len(np.setdiff1d(each, -1)))


def _names(var: Any) -> list[pd.Index]:
    return matrices.identifiers(var) or [frames.text(frames.loaded(var).index)]


def _plain(names: pd.Index) -> pd.Index:
    """In capitals, and without the version of an Ensembl ID."""
    return names.str.strip().str.upper().str.replace(r"^(ENS[A-Z]*\d+)\.\d+$", r"\1", regex=True)
