"""A vendor's table of spots or cells, from text or Parquet, as columns of numbers and text."""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from nsf._adata.common import frames, options
from nsf._adata.files import numbers, text
from nsf._adata.files.readers import folders, identifiers
from nsf._adata.files.readers.identifiers import Listing

_FIELDS_IN_A_CHUNK = 2_000_000
_MOST_DIGITS = 19  # that 64 bits hold
_TOTALS = re.compile(rf"\s*(totals?|sum)\s*{text.SEPARATOR}", re.IGNORECASE)

Spellings = Sequence[str]  # the names that one column has had


def read(path: Path, ids: Sequence[Spellings], axes: Sequence[str]) -> pd.DataFrame:
    """Every named column. The ids are text and the axes numbers, each under its first spelling."""
    wanted = [*ids, *([axis] for axis in axes)]
    if is_parquet(path):
        return _read_parquet(path, wanted, len(ids))
    table = _open(path, axes)
    return from_text(table, locate(table, wanted), len(ids), is_whole=False)


def read_listing(path: Path, spellings: Spellings, axes: Sequence[str]) -> Listing:
    """As `read`, for a table with one column of ids, which may have lost its name."""
    if is_parquet(path):
        return Listing(path, read(path, [spellings], axes), [spellings[0]])
    table = _open(path, axes)
    return listing(table, spellings, locate(table, [[axis] for axis in axes]), is_whole=False)


def listing(table: text.Table, spellings: Spellings, places: dict[int, str], *, is_whole: bool) -> Listing:
    """Given the places of the vendor's other columns."""
    ids = locate_ids(table, spellings, places)
    return Listing(table.path, from_text(table, ids | places, len(ids), is_whole=is_whole), list(ids.values()))


def locate(table: text.Table, wanted: Sequence[Spellings]) -> dict[int, str]:
    """The place of each wanted column, with its first spelling."""
    if not table.sample():
        raise _no_rows(table)
    return _places(table.names, wanted, table.path)


def locate_ids(table: text.Table, spellings: Spellings, taken: Collection[int] = ()) -> dict[int, str]:
    """The columns that may have the ids. With none, the error names the vendor's."""
    found = identifiers.candidates(table, spellings, taken) if table.sample() else {}
    return found or locate(table, [spellings])


def is_parquet(path: Path) -> bool:
    """By its name, packed or not."""
    return ".parquet" in path.name.lower()


def _open(path: Path, axes: Sequence[str]) -> text.Table:
    table = text.table(path, lambda row: all(text.find_column(row, axis) is not None for axis in axes))
    if table is None:
        raise ValueError(f"{path} has no header with {options.listing(axes)}. Use the file that the instrument wrote.")
    return table


def from_text(table: text.Table, places: dict[int, str], n_ids: int, *, is_whole: bool) -> pd.DataFrame:
    """A text table whose first `n_ids` places are ids, and whose last two are coordinates."""
    mark, ids, axes = numbers.decimal_mark(table, is_whole=is_whole), list(places)[:n_ids], list(places)[-2:]
    names, parts = _renamed(table.names, places), []
    for chunk in chunks(table):
        columns: dict[str, Sequence[object] | np.ndarray] = {}
        for place, fields in enumerate(zip(*(text.fields(record) for _, record in chunk), strict=True)):
            if place in ids:
                columns[names[place]] = [numbers.identifier(field, mark) for field in fields]
            elif place in names and (values := _as_numbers(fields, mark)) is not None:
                columns[names[place]] = values
            elif place in axes:
                row = next(row for row, field in enumerate(fields) if _as_numbers([field], mark) is None)
                raise not_a_number(table, chunk[row][0], names[place], fields[row])
            elif place in names:
                columns[names[place]] = _as_labels(fields)
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def chunks(table: text.Table) -> Iterator[list[text.Line]]:
    """Some records at a time, each as wide as the header, without a row of units or totals."""
    records = (
        (number, _fitted(record, number, table))
        for count, (number, record) in enumerate(table.records())
        if not _TOTALS.match(record) and (count or re.search(r"\d", record))
    )
    size = max(1, _FIELDS_IN_A_CHUNK // len(table.names))
    if not (chunk := list(islice(records, size))):
        raise _no_rows(table)
    while chunk:
        yield chunk
        chunk = list(islice(records, size))


def has_totals(labels: Sequence[str]) -> bool:
    """Whether `chunks` would leave out a row that starts with one of these."""
    return any(_TOTALS.match(label + text.SEPARATOR) for label in labels)


def not_a_number(table: text.Table, line: int, column: str, field: str) -> ValueError:
    """The error for a field that must be a number."""
    return ValueError(
        f"Line {line} of {table.path} has {field!r} for {column}, which is not a number. Correct it, or copy the file "
        "again if it was cut short."
    )


def _no_rows(table: text.Table) -> ValueError:
    return ValueError(f"{table.path} has a header but no rows. Export or copy it again.")


def _fitted(record: str, line: int, table: text.Table) -> str:
    width = len(table.names)
    if (lacking := width - 1 - record.count(text.SEPARATOR)) >= 0:
        return record + text.SEPARATOR * lacking
    fields = text.fields(record)
    if any(fields[width:]):
        raise ValueError(f"Line {line} of {table.path} has {len(fields)} fields instead of {width}. Correct that line.")
    return text.SEPARATOR.join(fields[:width])


def _as_numbers(fields: Sequence[str], mark: str) -> np.ndarray | None:
    if any(len(field) > _MOST_DIGITS and field.isdigit() for field in fields):
        return None  # ids, which a float would round
    if mark == ".":
        try:
            return pd.to_numeric(np.array(fields, dtype=object))
        except ValueError:
            pass
    spelled = []
    for field in fields:
        if (number := "" if numbers.is_missing(field) else numbers.plain(field, mark)) is None:
            return None
        spelled.append(number)
    return pd.to_numeric(np.array(spelled, dtype=object))


def _as_labels(fields: Sequence[str]) -> list[object]:
    tidy = {field: " ".join(field.split()) or None for field in set(fields)}
    if {field.lower() for field in tidy} <= {"true", "false"}:
        return [field.lower() == "true" for field in fields]
    return [tidy[field] for field in fields]


def _read_parquet(path: Path, wanted: Sequence[Spellings], n_ids: int) -> pd.DataFrame:
    with folders.reading(path, "a Parquet file"), text.unpacked(path) as stream:
        frame = pd.read_parquet(stream)
    if text.find_column(list(frame.columns), *wanted[0]) is None:  # pandas may have saved the ids as an index
        frame = frame.reset_index()
    places = _places(list(frame.columns), wanted, path)
    names = _renamed(list(map(str, frame.columns)), places)
    frame = frame.iloc[:, list(names)].set_axis(list(names.values()), axis=1)
    for name in frame.columns[frame.dtypes == "object"]:
        frame[name] = list(map(frames.decoded, frame[name]))
    for name in list(places.values())[:n_ids]:
        is_float = pd.api.types.is_float_dtype(frame[name])
        frame[name] = frame[name].astype(str).map(numbers.identifier) if is_float else frame[name].astype(str)
    with folders.reading(path, "a table with numbers for coordinates"):
        return frame.assign(**{name: pd.to_numeric(frame[name]) for name in list(places.values())[n_ids:]})


def _places(names: Sequence[str], wanted: Sequence[Spellings], path: Path) -> dict[int, str]:
    places = {}
    for spellings in wanted:
        if (place := text.find_column(names, *spellings)) is None:
            raise ValueError(
                f"{path} has no column {spellings[0]!r}, only {options.listing(names, 10)}. Use the file that the "
                "instrument wrote."
            )
        places[place] = spellings[0]
    return places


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
