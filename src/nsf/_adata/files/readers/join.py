"""Counts and positions, matched by id."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import options


def place(
    adata: AnnData, positions: pd.DataFrame, axes: Sequence[str], source: Path, *, unit: str = "cells"
) -> AnnData:
    """Put the axes in obsm and the other columns in obs, and drop what has no position."""
    _check_unique(adata.obs_names, f"The counts that belong to {source} have")
    is_in_order = positions.index.equals(adata.obs_names)
    if not (is_in_order or positions.index.is_unique):  # a row that is merely repeated does no harm
        is_repeat = positions.reset_index(allow_duplicates=True).astype(str).duplicated().to_numpy()
        positions = positions[~is_repeat & (positions.index != "")]
        _check_unique(positions.index, f"{source} has")
    rows = np.arange(adata.n_obs) if is_in_order else positions.index.get_indexer(adata.obs_names)
    is_finite = np.isfinite(positions[list(axes)].to_numpy(float, na_value=np.nan)).all(axis=1)
    is_placed = np.append(is_finite, False)[rows]
    if not is_placed.any():
        raise ValueError(
            f"{source} has a position for none of the {adata.n_obs:,} {unit}. Its ids are "
            f"{options.listing(positions.index[:2])}, and those of the counts {options.listing(adata.obs_names[:2])}. "
            "Take both files from the same run."
        )
    # Space Ranger lists every spot of the slide, but a list of cells should match its counts.
    if unit == "cells" and (uncounted := len(positions) - np.count_nonzero(rows >= 0)):
        options.tell(f"Dropped {uncounted:,} of the {len(positions):,} cells in {source}, which have no counts.")
    adata = keep(adata, is_placed, unit, f"have no position in {source}")
    placed = positions.iloc[rows[is_placed]].set_axis(adata.obs_names)
    adata.obsm["spatial"] = np.column_stack([_storable(placed.pop(axis)) for axis in axes])
    adata.obs = pd.DataFrame({name: _storable(column) for name, column in placed.items()}, index=adata.obs_names)
    return adata


def keep(adata: AnnData, is_kept: np.ndarray, unit: str, reason: str) -> AnnData:
    """Drop the other rows, and say why."""
    if is_kept.all():
        return adata
    options.tell(f"Dropped {np.count_nonzero(~is_kept):,} of {adata.n_obs:,} {unit}, which {reason}.")
    return adata[is_kept].copy()


def _check_unique(ids: pd.Index, subject: str) -> None:
    if not ids.is_unique:
        raise ValueError(
            f"{subject} the id {ids[ids.duplicated()][0]!r} more than once. Use the files of one run as the instrument "
            "wrote them; a spreadsheet rounds long ids."
        )


def _storable(column: pd.Series) -> pd.Series:
    """Numbers as they are, and all else as categories of text, which may have gaps."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column
    if pd.api.types.is_numeric_dtype(column) or column.isna().all():
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    labels = column.astype(object).map(str, na_action="ignore")
    return labels.astype(pd.CategoricalDtype(pd.Index(labels.dropna().unique(), dtype=object)))
