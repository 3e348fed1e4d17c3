"""The kinds of cell that `groupby` names. Cells with no label have the code −1."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.inputs import labels, pieces
from nsf._adata.inputs.pieces import Groups
from nsf._core.runtime.arrays import indicator

_MOST = 200  # each is tested beside each other one, and no tissue has more


def read(adata: AnnData, column: Any, rows: np.ndarray) -> Groups:
    """Of some rows, in the column's order."""
    if column is None:
        raise options.MissingKeyError(
            "There are no labels. Run nsf.tl.cell_types(adata) first, or set `groupby` to a column of adata.obs."
        )
    values = frames.lookup(adata.obs, column, "obs", "groupby").iloc[rows]
    if (n := values.nunique()) > _MOST or (values.dtype.kind == "f" and (values.dropna() % 1).any()):
        raise ValueError(
            f"adata.obs[{column!r}] has {n:,} different values, such as {options.listing(values.iloc[:1])}. "
            f"`groupby` needs a column of up to {_MOST} labels, such as kinds of cell."
        )
    codes, names = pieces.factorize(values)
    is_label = ~labels.are_missing(spelled := labels.spelled(names))
    if len(vague := [name for name in names[np.unique(codes[values.notna() & ~is_label[codes]])] if name.strip()]):
        options.tell(
            f"The labels {options.listing(vague, 5)} say that there is none. Rename any that is a group.",
            adata,
        )
    merged, kept = pd.factorize(spelled.where(is_label))
    return Groups(merged[codes], kept.to_numpy(object))


def members(kinds: Groups) -> sp.csr_array:
    """Whether each cell is of each, [n, G]."""
    return sp.csr_array(indicator(kinds.codes + 1, len(kinds.names) + 1)[1:].T)


def large_enough(kinds: Groups, column: Any, min_cells: int) -> np.ndarray:
    """Which have so many cells. Refuses if under two do."""
    is_large = members(kinds).sum(0) >= min_cells
    if is_large.sum() < 2:
        raise ValueError(
            f"Of the {len(is_large)} groups of adata.obs[{column!r}], {is_large.sum()} have min_cells={min_cells} "
            "observations, and a pair needs two. Set `groupby` to another column, or merge groups."
        )
    if not is_large.all():
        small = options.listing(kinds.names[~is_large], 10)
        options.tell(f"Groups of under min_cells={min_cells} observations are left out: {small}.")
    return is_large
