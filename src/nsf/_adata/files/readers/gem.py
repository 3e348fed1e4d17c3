"""The rows of a GEM table: a gene, a spot of the chip and a count. There may be hundreds of millions."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from nsf._adata.files import numbers, text
from nsf._adata.files.readers import columns

Result = TypeVar("Result")

_SPELLINGS = {
    "gene": ("geneID", "geneName", "gene"),
    "name": ("geneName",),
    "cell": ("CellID", "cell", "label"),
    "x": ("x",),
    "y": ("y",),
    "count": ("MIDCount", "MIDCounts", "UMICount", "UMICounts"),
}
_NUMBERS = ("x", "y", "count")
_PLAIN = re.compile(r"[!#-~]([ !#-~]*[!#-~])?")  # ASCII without quotes or padding
_BYTES_AT_ONCE = 2**24


class _IrregularError(Exception):
    """The file is not as the instrument wrote it."""


def is_one(path: Path) -> bool:
    """By its header. Of a file that is not text, little is read."""
    with text.unpacked(path) as stream:
        start = stream.read(4096).replace(b"\0", b"").lower()
    return re.search(rb"(mid|umi).?count", start) is not None and text.table(path, _is_header) is not None


def open_table(path: Path) -> text.Table:
    """Below its comments."""
    if (table := text.table(path, _is_header)) is None:
        raise ValueError(f"{path} has no header with geneID, x, y and MIDCount. Use Stereo-seq's GEM table as it was.")
    return table


def has_cells(table: text.Table) -> bool:
    """Whether its rows name a cell."""
    return "cell" in _places(table.names)


def parsed(table: text.Table, use: Callable[[Iterator[pd.DataFrame]], Result]) -> Result:
    """What `use` makes of the rows, in parts. If the quick parser meets anything unusual, it starts anew."""
    try:
        return use(_quickly(table))
    except _IrregularError:
        return use(_carefully(table))


def _places(names: list[str]) -> dict[str, int]:
    found = {key: text.find_column(names, *spellings) for key, spellings in _SPELLINGS.items()}
    return {key: place for key, place in found.items() if place is not None}


def _is_header(row: list[str]) -> bool:
    return {"gene", *_NUMBERS} <= set(_places(row))


def _quickly(table: text.Table) -> Iterator[pd.DataFrame]:
    import pyarrow as pa
    from pyarrow import csv

    places = {key: f"f{place}" for key, place in _places(table.names).items()}
    label = pa.dictionary(pa.int32(), pa.string())
    types = {at: pa.int64() if key in _NUMBERS else label for key, at in places.items()}
    names = [f"f{place}" for place in range(len(table.names))]
    settings = (
        csv.ReadOptions(skip_rows=table.first_line - 1, column_names=names, block_size=_BYTES_AT_ONCE),
        csv.ParseOptions(delimiter=table.delimiter, quote_char=False),
        csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=[]),
    )
    n_rows = 0
    try:
        with text.unpacked(table.path) as stream:
            for batch in filter(len, csv.open_csv(stream, *settings)):
                part = pd.DataFrame({key: batch[at].to_pandas() for key, at in places.items()})
                words = [word for key in part if key not in _NUMBERS for word in part[key].cat.categories]
                if part["count"].min() < 0 or not all(map(_PLAIN.fullmatch, words)) or columns.has_totals(words):
                    raise _IrregularError
                n_rows += len(part)
                yield part
    except pa.ArrowInvalid:
        raise _IrregularError from None
    if not n_rows:
        raise _IrregularError


def _carefully(table: text.Table) -> Iterator[pd.DataFrame]:
    """With every spelling of a spreadsheet, and with the line of what cannot be read."""
    places, mark = _places(table.names), numbers.decimal_mark(table, is_whole=True)
    for chunk in columns.chunks(table):
        fields = list(zip(*(text.fields(record) for _, record in chunk), strict=True))
        part = pd.DataFrame({key: np.array(fields[place], object) for key, place in places.items()})
        for key in part.columns.difference(_NUMBERS):
            part[key] = part[key].map({field: " ".join(field.split()) for field in set(part[key])})
        if "cell" in part:
            part["cell"] = [numbers.identifier(field, mark) for field in part["cell"]]
        for key in _NUMBERS:
            part[key] = part[key].map({field: numbers.value(field, mark) for field in set(part[key])})
            if (is_bad := ~np.isfinite(part[key].to_numpy())).any():
                row = int(is_bad.argmax())
                raise columns.not_a_number(table, chunk[row][0], table.names[places[key]], fields[places[key]][row])
        if (is_bad := ((part["gene"] == "") | (part["count"] < 0)).to_numpy()).any():
            raise ValueError(
                f"Line {chunk[is_bad.argmax()][0]} of {table.path} has no gene, or a negative count. Correct it."
            )
        yield part
