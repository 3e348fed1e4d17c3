"""Cells from plates among those from droplets. Their reads are many times the molecules, and tell no cell's size."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from nsf._adata.common import diagnostics, frames
from nsf._core.counts.blocks import with_values

MOST_SIZE_RATIO = 50.0
"""Of two types in one assay. On a panel's genes, real ones differ up to 40-fold."""

_COLUMNS = r"assay|method|tech|protocol|platform|chemistry|library.?prep"
_ASSAYS = r"smart.?(?:seq|er)|(?<![a-z])(?:ss[23]|ssv4|facs|plates?)(?![a-z])|fluidigm"
_LEAST_RATIO = 4.0  # the deeper and the shallower cells of one assay were at most 2.5-fold apart in any data tried
_FEWEST_CELLS = 5  # that show how deep a type is


def named(obs: Any, rows: np.ndarray) -> np.ndarray:
    """Which of these rows are from plates, by a column of assays."""
    is_plate = np.zeros(len(rows), bool)
    for name in pd.Index(obs.columns)[frames.text(obs.columns).str.contains(_COLUMNS, case=False)]:
        is_plate |= frames.text(frames.column(obs, name).iloc[rows]).str.contains(_ASSAYS, case=False)
    return is_plate


def weights(cells: sp.csr_array, types: np.ndarray, is_named: np.ndarray) -> np.ndarray:
    """What brings each cell to the droplets' scale. It is 0 for the plates of a type that is mostly droplets.

    Other plates get the mean counts of their type's droplets or, if it has hardly any, those of the usual type.
    """
    totals = pd.Series(cells.sum(1), dtype=float)
    if not (
        _are_deeper(is_plate := is_named, totals, types, _LEAST_RATIO)
        or _are_deeper(is_plate := _with_many_reads(cells), totals, types, MOST_SIZE_RATIO)
    ):
        return np.ones(len(types))
    droplets = totals.mask(is_plate).groupby(types)
    sizes = droplets.mean().where(droplets.count() >= _FEWEST_CELLS)
    sizes = sizes.fillna(sizes.median()).fillna(totals[~is_plate].mean()).to_numpy()
    is_needed = (2 * droplets.count() <= droplets.size()).to_numpy()[types]
    finding = (
        f"{is_plate.sum():,} of the reference's cells have the reads of plates. nsf leaves them out of types that are "
        "mostly droplets, and elsewhere scales them to the droplets' counts."
    )
    diagnostics.report("reference_cells", is_plate.sum(), finding)
    return np.where(is_plate, is_needed * sizes[types] / totals.clip(1), 1)


def _with_many_reads(cells: sp.csr_array) -> np.ndarray:
    """The upper of two clusters of cells, by the usual count of a detected gene. A large cell detects more genes."""
    levels = with_values(cells, np.log(cells.data.clip(1))).sum(1) / np.diff(cells.indptr).clip(1)
    is_upper = levels > (levels.min() + levels.max()) / 2  # from the ends, so that a few cells can be a cluster
    while is_upper.any():
        lower, upper = levels[~is_upper].mean(), levels[is_upper].mean()
        if np.array_equal(is_upper, is_upper := levels > (lower + upper) / 2):
            return is_upper & (upper - lower > np.log(_LEAST_RATIO))
    return is_upper


def _are_deeper(is_plate: np.ndarray, totals: pd.Series, types: np.ndarray, between_types: float) -> bool:
    """Than the other cells of their types or, if no type has both kinds, by so much more than the other types."""
    plates, droplets = totals.where(is_plate), totals.mask(is_plate)
    upper, lower = plates.groupby(types), droplets.groupby(types)
    if (has_both := np.minimum(upper.count(), lower.count()) >= _FEWEST_CELLS).any():
        return bool((upper.median() / lower.median())[has_both].median() > _LEAST_RATIO)
    return bool(0 < is_plate.sum() < len(types) and plates.median() > between_types * droplets.median())
