"""Which column of a table has its ids. Each time that pandas or R saves it, row numbers come before them."""

import re
from collections.abc import Collection, Sequence
from itertools import product, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from nsf._adata.common import frames, options
from nsf._adata.files import text

# What pandas, R with its packages, and spreadsheets call a column that had no name.
_ADDED = re.compile(
    r"(Unnamed[:. ]+\d+|X|[VX]1|\.{3}\d+|index|level_0|rn|[Rr]ow\.?names?|[Cc]olumn ?\d+)(\.\d+)*_*",
)
_TELLING_ROWS = 100  # no gene has another count in each of so many cells


class Listing(NamedTuple):
    """A table of spots or cells."""

    path: Path
    table: pd.DataFrame
    ids: list[str]  # the columns that may have them, as text, the likeliest first


def candidates(table: text.Table, spellings: Sequence[str], taken: Collection[int] = ()) -> dict[int, str]:
    """The places that may have the ids, each with a name: the vendor's columns, and then the others from the right.

    The others have no name, or a value of their own in each row and either the first places or a name such as "X".
    """
    sample, others = table.sample(), list[int]()
    named = [place for name in spellings if (place := text.find_column(table.names, name)) is not None]
    for place, (name, *values) in enumerate(zip_longest(table.names, *sample, fillvalue="")):
        is_distinct = len(set(values)) == len(values)
        leads = len(sample) >= _TELLING_ROWS and all(before in (*named, *others) for before in range(place))
        is_likely = is_distinct and (_ADDED.fullmatch(name) or (leads and not re.search("[.,]", "".join(values))))
        if place not in taken and place < len(table.names) and any(values) and (is_likely or not name):
            others.append(place)
    names: dict[int, str] = {}
    for place in dict.fromkeys([*named, *reversed(others)]):
        names[place] = frames.free_name(table.names[place] or f"column {place + 1}", names.values())
    return names


def matched(counted: pd.DataFrame | pd.Index, listing: Listing) -> tuple[pd.Index, pd.DataFrame]:
    """The ids of the counts, from their candidates, and the listing's table by its ids.

    Row numbers match other row numbers, so the likeliest pair wins unless another matches twice as many rows. For the
    same reason, one of the two tables keeps its likeliest column.
    """
    counted, table = pd.DataFrame({"": counted}) if isinstance(counted, pd.Index) else counted, listing.table
    pairs = [(a, b) for a, b in product(counted, listing.ids) if a == counted.columns[0] or b == listing.ids[0]]
    shifted = [(a, b) for a, b in pairs if _is_off_by_one(counted[a], table[b])]
    matches = {(a, b): 0 if (a, b) in shifted else counted[a].isin(table[b]).sum() for a, b in pairs}
    if shifted and not any(matches.values()):
        raise ValueError(
            f"Of {listing.path} and its counts, one numbers the cells from 0 and the other from 1, so one of them has "
            "row numbers in place of its ids. Use the files that the instrument wrote."
        )
    (own, its), *rivals = [pair for pair in pairs if 2 * matches[pair] >= max(matches.values())]
    is_certain = all(counted[own].equals(counted[a]) and table[its].equals(table[b]) for a, b in rivals)
    if matches[own, its] and not is_certain:
        partner = f", to match {own!r} of the counts" * (len(counted.columns) > 1)
        options.tell(f"Several columns could be the ids. Of {listing.path}, nsf takes {its!r}{partner}.")
    spare = [name for name in listing.ids if name != its and _ADDED.fullmatch(name)]
    return pd.Index(counted[own].to_numpy()), table.drop(columns=spare).set_index(its)


def _is_off_by_one(left: pd.Series, right: pd.Series) -> bool:
    """Whether one has the numbers from 0 to n − 1, and the other those from 1 to n."""
    if len(left) != len(right) or not (left.iloc[0].isdigit() and right.iloc[0].isdigit()):
        return False
    numerals = np.arange(len(left) + 1).astype(str).tolist()
    return {frozenset(left), frozenset(right)} == {frozenset(numerals[:-1]), frozenset(numerals[1:])}
