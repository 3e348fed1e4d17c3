"""The genes that two tables of genes have in common, whichever of their columns name them alike."""

import re
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import frames
from nsf._adata.inputs import features
from nsf._adata.inputs.genes import GAPS

_NO_NAME = rf"(?i)\s*(?:{'|'.join(map(re.escape, GAPS))})?(?:[-._]\d+)?\s*"  # also once names were made unique


def match(ours: Any, theirs: Any, totals: np.ndarray) -> np.ndarray:
    """For each of our genes, its row among theirs or −1. Of theirs with one name, that with the largest total."""
    by_total = np.argsort(-totals, kind="stable")

    def rows(wanted: pd.Index, names: pd.Index) -> np.ndarray:
        firsts = by_total[~names[by_total].duplicated()]
        return np.append(firsts, -1)[names[firsts].get_indexer(wanted)]

    def either_way(wanted: pd.Index, names: pd.Index) -> np.ndarray:
        found = rows(wanted, names)
        if (is_left := found < 0).any():
            found[is_left] = rows(_plain(wanted[is_left]), _plain(names))
        return np.where(are_missing(wanted), -1, found)

    found = [either_way(*pair) for pair in product(names(ours), names(theirs))]
    return max(found, key=lambda each: len(np.setdiff1d(each, -1)))


def names(var: Any) -> list[pd.Index]:
    """The ways in which a table names its genes, or some of them. Plain numbers may be positions, so they come last."""
    var = frames.loaded(var)
    texts = [var.index, *(column for _, column in var.select_dtypes(exclude=["number", "bool"]).items())]
    known = ((each, each[~are_missing(each)]) for each in map(frames.text, texts))
    found = [each for each, real in known if real.nunique() > len(real) / 2 and not real.str.isdigit().all()]
    return found or [frames.text(var.index)]


def are_missing(names: pd.Index) -> np.ndarray:
    """Which of them stand for a gene with no name."""
    return np.asarray(names.str.fullmatch(_NO_NAME), bool)


def genes(var: pd.DataFrame) -> np.ndarray:
    """The rows that are not marked as antibodies, control probes and the like."""
    table = AnnData(shape=(0, len(var)))
    table.var = var.set_axis(frames.text(var.index).rename(None))  # the constructor would warn of repeated names
    return np.flatnonzero(~features.not_genes(table))


def unmarked_antibodies(var: pd.DataFrame, totals: np.ndarray) -> np.ndarray:
    """The rows that share their name with another that has counts, and have more than nearly every other gene."""
    own = frames.text(var.index)
    is_repeated = own.isin(own[totals > 0][own[totals > 0].duplicated()]) & ~are_missing(own)
    others = totals[~is_repeated] if not is_repeated.all() else np.inf
    return np.flatnonzero(is_repeated & (totals > np.quantile(others, 0.99, method="higher")))


def _plain(names: pd.Index) -> pd.Index:
    """In capitals, and without the version of an Ensembl ID."""
    return names.str.strip().str.upper().str.replace(r"^(ENS[A-Z]*\d+)\.\d+$", r"\1", regex=True)
