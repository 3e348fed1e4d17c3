"""A vendor's table of spots or cells, from text or Parquet, as columns of numbers and text."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from nsf._adata.common import frames, options
from nsf._adata.files import delimited, text
from nsf._adata.files.delimited import Table, find_column
from nsf._adata.files.readers import folders, join
from nsf._adata.files.readers.join import Listing

_LONG_NUMBER = re.compile(r"\d{16,}")  # an id, which a float would round
_BYTES_IN_A_FIELD = 24  # a number or a short text, with its copy

Spellings = Sequence[str]  # the names that one column has had


def read(path: Path, spellings: Spellings, axes: Sequence[str], *, within: Sequence[str] = ()) -> Listing:
    """Every named column. The ids, which may have lost their name, are text, and so are the groups that they are in."""
    wanted = [[name] for name in (*within, *axes)]
    if is_parquet(path):
        return Listing(path, _read_parquet(path, spellings, axes), [spellings[0]])
    table = delimited.find(path, lambda row: all(find_column(row, axis) is not None for axis in axes))
    if table is None:
        raise ValueError(f"{path} has no header with {options.listing(axes)}. Use the file that the instrument wrote.")
    places = locate(table.names, wanted, path)
    ids = locate(table.names, [spellings], path) if within else locate_ids(table, spellings, places)
    return from_text(table, ids | dict(list(places.items())[: len(within)]), places, is_whole=False)


def locate(names: Sequence[str], wanted: Sequence[Spellings], path: Path) -> dict[int, str]:
    """The place of each wanted column, with its first spelling."""
    places = {}
    for spellings in wanted:
        if (place := find_column(names, *spellings)) is None:
            raise ValueError(
                f"{path} has no column {spellings[0]!r}, only {options.listing(names, 10)}. Use the file that the "
                "instrument wrote."
            )
        places[place] = spellings[0]
    return places


def locate_ids(table: Table, spellings: Spellings, taken: Collection[int] = ()) -> dict[int, str]:
    """The columns that may have the ids. With none, the error names the vendor's."""
    return join.candidates(table, spellings, taken) or locate(table.names, [spellings], table.path)


def is_parquet(path: Path) -> bool:
    """By its name, packed or not."""
    return ".parquet" in path.name.lower()


def from_text(table: Table, ids: dict[int, str], places: dict[int, str], *, is_whole: bool) -> Listing:
    """Given the places of the ids, and of the vendor's other columns, whose last two are the coordinates."""
    mark, names = table.decimal_mark(is_whole=is_whole), _renamed(table.names, ids | places)
    long = {place for row in table.sample for place, field in enumerate(row) if _LONG_NUMBER.fullmatch(field)}
    rows = pd.concat(table.chunks({*ids, *long}, mark))
    columns = {}
    for place, name in names.items():
        if place in ids:
            columns[name] = join.as_ids(rows[place])
        elif place in list(places)[-2:]:
            columns[name] = _plainest(table.numbers(rows[place], mark, may_lack=True))
        else:
            columns[name] = rows[place].mask(rows[place] == "") if place in long else typed(rows[place], mark)
    return Listing(table.path, pd.DataFrame(columns, copy=False), list(ids.values()))


def typed(column: pd.Series, mark: str) -> pd.Series:
    """Truth values or numbers if all its fields are, and else text. Names such as 1.1 and 1.10 stay apart."""
    if column.dtype.kind in "iuf":
        return _plainest(column)
    codes, fields = pd.factorize(column, use_na_sentinel=False)
    labels = pd.Series(fields, dtype=object).map(lambda field: delimited.tidy(field) or np.nan, na_action="ignore")
    values, is_text = delimited.as_numbers(labels, mark)
    if (words := labels.astype(str).str.lower()).isin(["true", "false"]).all():
        labels = words == "true"
    is_text |= values.notna() & values.duplicated() & ~labels.duplicated()
    return (labels if is_text.any() else _plainest(values)).take(codes).set_axis(column.index)


def _plainest(values: pd.Series) -> pd.Series:
    """Whole numbers are integers, also if an empty row or a spreadsheet has made floats of them."""
    is_whole = values.dtype.kind == "f" and (values.abs() < 2**53).all() and np.array_equal(values, values.round())
    return values.astype(np.int64) if is_whole else values


def _read_parquet(path: Path, spellings: Spellings, axes: Sequence[str]) -> pd.DataFrame:
    from pyarrow import parquet

    with folders.reading(path, "a Parquet file"), text.seekable(path) as plain:
        claimed = parquet.read_metadata(plain)
        text.require_memory(path, _BYTES_IN_A_FIELD * claimed.num_rows * claimed.num_columns)
        frame = pd.read_parquet(plain)
    if find_column(list(frame.columns), *spellings) is None:  # pandas may have saved the ids as an index
        frame = frame.reset_index()
    header = list(map(str, frame.columns))
    names = _renamed(header, locate(header, [spellings, *([axis] for axis in axes)], path))
    frame = frame.iloc[:, list(names)].set_axis(list(names.values()), axis=1)
    for name in frame.columns[frame.dtypes == "object"]:
        frame[name] = list(map(frames.decoded, frame[name]))
    frame[spellings[0]] = join.as_ids(frame[spellings[0]].astype(str).fillna(""))
    with folders.reading(path, "a table with numbers for coordinates"):
        return frame.assign(**{axis: pd.to_numeric(frame[axis]) for axis in axes})


def _renamed(names: Sequence[str], places: dict[int, str]) -> dict[int, str]:
    """A name of its own for each column that has one, such as an .h5ad file can hold."""
    renamed, taken = {}, {*places.values(), "_index", "."}
    for place, name in enumerate(names):
        if place in places:
            renamed[place] = places[place]
        elif name:
            renamed[place] = frames.free_name(name, taken)
            taken.add(renamed[place])
    return renamed
