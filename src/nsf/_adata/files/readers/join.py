"""Counts and positions, matched by id. Each time that pandas or R saves a table, row numbers come before its ids."""

import re
from collections.abc import Collection, Sequence
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.files import delimited

# What pandas, R with its packages, and spreadsheets call a column that had no name.
_ADDED = re.compile(
    r"(Unnamed[:. ]+\d+|X|[VX]1|\.{3}\d+|index|level_0|rn|row\.?names?|column ?\d+)(\.\d+)*_*", re.IGNORECASE
)
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")
_RESPELLED = " \t\n\xa0.,+"  # one of these is in an id that is padded, or that was taken for a float
_TELLING_ROWS = 100  # no gene has another count in each of so many cells


class Listing(NamedTuple):
    """A table of spots or cells."""

    path: Path
    table: pd.DataFrame
    ids: list[str]  # the columns that may have them, as text, the likeliest first


def as_ids(column: pd.Series) -> pd.Series:
    """Text, with a whole number as its digits: pandas writes 7.0, and R 1e+05. None becomes a float, which rounds."""

    def spelled(field: str) -> str:
        is_number = delimited.is_number(field := field.strip()) and not field.isdigit()
        return str(int(exact)) if is_number and (exact := Decimal(field.replace(",", "."))) == int(exact) else field

    letters = "".join(column.to_numpy())
    return column.map(spelled) if any(letter in letters for letter in _RESPELLED) else column


def candidates(table: delimited.Table, spellings: Sequence[str], taken: Collection[int] = ()) -> dict[int, str]:
    """The places that may have the ids, each with a name: the vendor's columns, and then the others from the right.

    The others have no name, or a value of their own in each row and either the first places or a name such as "X".
    """
    sample, others = table.sample, list[int]()
    named = [place for name in spellings if (place := delimited.find_column(table.names, name)) is not None]
    for place, (name, *values) in enumerate(zip_longest(table.names, *sample, fillvalue="")):
        is_distinct = len(set(values)) == len(values) and not any(map(_FRACTION.fullmatch, values))
        leads = len(sample) >= _TELLING_ROWS and all(before in (*named, *others) for before in range(place))
        is_likely = is_distinct and (_ADDED.fullmatch(name) or leads)
        if place not in taken and place < len(table.names) and any(values) and (is_likely or not name):
            others.append(place)
    names: dict[int, str] = {}
    for place in dict.fromkeys([*named, *reversed(others)]):
        names[place] = frames.free_name(table.names[place] or f"column {place + 1}", names.values())
    return names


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
    placed = {name: _storable(column).array for name, column in positions.iloc[rows[is_placed]].items()}
    adata.obsm["spatial"] = np.column_stack([placed.pop(axis) for axis in axes])
    adata.obs = pd.DataFrame(placed, adata.obs_names, copy=False)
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


def matched(counted: pd.Index, listing: Listing) -> pd.DataFrame:
    """The listing's table, by the likeliest column that matches at least half as many of the counts' ids as the best.

    Row numbers match any short ids, so the most matches do not decide, and row numbers never replace another column.
    """
    table, (first, *others) = listing.table, listing.ids
    likely = [first, *(name for name in others if not numbers_rows(table[name]))]
    matches = [counted.isin(table[name]).sum() for name in likely] if likely[1:] else [0]
    chosen, *rivals = (name for name, n in zip(likely, matches, strict=True) if 2 * n >= max(matches))
    if _is_off_by_one(counted.to_numpy(), table[chosen].to_numpy()):
        raise ValueError(
            f"Of {listing.path} and its counts, one numbers the cells from 0 and the other from 1, so one of them has "
            "row numbers in place of its ids. Use the files that the instrument wrote."
        )
    if rivals or chosen != first or (_ADDED.fullmatch(chosen) and numbers_rows(table[chosen])):
        options.tell(f"It is not plain which column of {listing.path} has the ids. nsf takes {chosen!r}.")
    spare = {chosen, *filter(_ADDED.fullmatch, listing.ids)}
    return pd.DataFrame({name: table[name].array for name in table if name not in spare}, table[chosen], copy=False)


def numbers_rows(column: pd.Series) -> bool:
    """Whether it counts from 0 or 1."""
    return (first := column.iloc[0]) in ("0", "1") and column.tolist() == _numerals(int(first), len(column))


def _is_off_by_one(left: np.ndarray, right: np.ndarray) -> bool:
    """Whether one has the numbers from 0 to n − 1, and the other those from 1 to n."""
    if len(left) != len(right) or not left[0].isdigit() or ("0" in left) == ("0" in right):
        return False
    return {frozenset(left), frozenset(right)} == {frozenset(_numerals(start, len(left))) for start in (0, 1)}


def _numerals(start: int, n: int) -> list[str]:
    return list(map(str, range(start, start + n)))
