"""Which column of a table has its ids. Each time that pandas or R saves it, row numbers come before them."""

import re
from collections.abc import Collection, Sequence
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import pandas as pd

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


def matched(counted: pd.DataFrame | pd.Index, listing: Listing) -> tuple[pd.Index, pd.DataFrame]:
    """The ids of the counts, which may have several candidates too, and the listing's table by its ids."""
    is_barcodes, table = isinstance(counted, pd.Index), listing.table
    counted = counted.to_frame(index=False, name="barcodes") if is_barcodes else counted
    (own, its), *rivals = _likely_pairs(counted, table[listing.ids], listing.path)
    is_doubtful = (
        (own, its) != (counted.columns[0], listing.ids[0])
        or not all(counted[own].equals(counted[a]) and table[its].equals(table[b]) for a, b in rivals)
        or (is_barcodes and _ADDED.fullmatch(its) and numbers_rows(table[its]))
    )
    if is_doubtful:
        partner = f", to match {own!r} of the counts" * (len(counted.columns) > 1)
        options.tell(f"It is not plain which column of {listing.path} has the ids. nsf takes {its!r}{partner}.")
    spare = [name for name in listing.ids if name != its and _ADDED.fullmatch(name)]
    return pd.Index(counted[own].to_numpy()), (table.drop(columns=spare) if spare else table).set_index(its)


def _likely_pairs(left: pd.DataFrame, right: pd.DataFrame, path: Path) -> list[tuple[str, str]]:
    """Those that match at least half as many rows as the best, the likeliest first.

    Row numbers match any short ids, so the most matches do not decide. For that reason, too, one table keeps its
    likeliest column, and the other gives up its own only for one that does not merely number the rows.
    """
    (first, *others), (its_first, *its_others) = left.columns, right.columns
    pairs = [(first, its_first)]
    pairs += [(first, name) for name in its_others if not numbers_rows(right[name])]
    pairs += [(name, its_first) for name in others if not numbers_rows(left[name])]
    possible = [(a, b) for a, b in pairs if not _is_off_by_one(left[a], right[b])]
    if possible == pairs[:1]:  # nothing to choose, as in the instrument's own files
        return possible
    matches = {(a, b): left[a].isin(right[b]).sum() for a, b in possible}
    if any(matches.values()):
        return [pair for pair, n in matches.items() if 2 * n >= max(matches.values())]
    if pairs[0] not in matches:
        raise ValueError(
            f"Of {path} and its counts, one numbers the cells from 0 and the other from 1, so one of them has row "
            "numbers in place of its ids. Use the files that the instrument wrote."
        )
    return pairs[:1]


def numbers_rows(column: pd.Series) -> bool:
    """Whether it counts from 0 or 1."""
    return (first := column.iloc[0]) in ("0", "1") and column.tolist() == _numerals(int(first), len(column))


def _is_off_by_one(left: pd.Series, right: pd.Series) -> bool:
    """Whether one has the numbers from 0 to n − 1, and the other those from 1 to n."""
    if len(left) != len(right) or not left.iloc[0].isdigit() or ("0" in left.to_numpy()) == ("0" in right.to_numpy()):
        return False
    return {frozenset(left), frozenset(right)} == {frozenset(_numerals(start, len(left))) for start in (0, 1)}


def _numerals(start: int, n: int) -> list[str]:
    return list(map(str, range(start, start + n)))
