"""Text tables as instruments, spreadsheets and R save them. This finds the header, and pandas reads the rows."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from nsf._adata.files import text
from nsf._core.counts.blocks import ENTRIES_PER_BLOCK
from nsf._core.runtime import chunks

MOST_COLUMNS = 100_000  # more than any annotation has genes
MISSING = {"", "na", "n/a", "#n/a", "nan", "none", "null"}
TOTALS = {"total", "totals", "grand total", "sum", "summe", "somme", "suma"}

_DELIMITERS = "\t,; "
# Lines, and letters: the head that shows a table's form.
_HEADER_WITHIN, _SAMPLE_LINES, _SAMPLE_LETTERS = 50, 2000, 2**20
_NUMBER = re.compile(r"[+-]?(\d{1,99}([.,]\d*)?|[.,]\d+)(e[+-]?\d{1,3})?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_EMPTY_ROW = re.compile(r'\n(?!\n)(?:"?\d++"?[\t,; ])?(?:[^\S\n]|[,;]|""|NA)*+$', re.MULTILINE)  # R may number it
_LOOSE_END = re.compile(r'\n(?<=[\s,;"A]\n)')
_ESCAPED_QUOTE = re.compile(r'\\"(?![\t,;\n])')  # as write.table has it, unlike the end of a path on Windows

RowTest = Callable[[list[str]], bool]


@dataclass(frozen=True)
class Table:
    """A file's columns. The rows are read in chunks, so that a large file is never in memory."""

    path: Path
    encoding: str
    delimiter: str
    names: list[str]  # "" for a column that has none
    above: list[str]  # the lines before the rows
    sample: list[list[str]]  # the first rows

    def chunks(self, labels: Collection[int], mark: str = ".") -> Iterator[pd.DataFrame]:
        """Rows and columns by their place. Those of `labels` are text. In others, a gap is NaN."""
        if not self.sample:
            raise ValueError(f"{self.path} has a header but no rows. Export or copy it again.")
        width = max(len(self.names), *map(len, self.sample)) + 1  # pandas would drop a surplus field in silence
        layout = {"sep": self.delimiter, "names": range(width), "index_col": False, "skipinitialspace": True}
        gaps = {place: [""] for place in range(width) if place not in labels}
        values = {"dtype": dict.fromkeys(labels, object), "decimal": mark or "\1", "na_values": gaps}  # "\1": none
        n_rows = min(ENTRIES_PER_BLOCK // width + 1, chunks.ROWS)
        reading = {"chunksize": n_rows, "low_memory": False, "keep_default_na": False}
        with text.opened(self.path, self.encoding) as stream:
            for _ in self.above:
                stream.readline()
            try:
                for chunk in pd.read_csv(_PlainRows(stream, self.delimiter), **layout, **values, **reading):
                    if len(chunk := self._checked(chunk, labels)):
                        yield chunk
            except pd.errors.ParserError as error:
                if below := re.search(r"in line (\d+)", str(error)):
                    line = len(self.above) + int(below[1])
                    raise ValueError(f"Line {line} of {self.path} has too many fields. Correct it.") from error
                raise ValueError(f"{self.path} may have a quote that is never closed. Correct it. {error}") from error

    def line(self, row: int) -> str:
        """Where a row is, for a message."""
        with text.opened(self.path, self.encoding) as stream:
            below = islice(enumerate(stream, 1), len(self.above), None)
            filled = (number for number, line in below if line.strip() and not _EMPTY_ROW.match(f"\n{line}"))
            return f"Line {next(islice(filled, row, None))} of {self.path}"

    def numbers(self, column: pd.Series, mark: str, *, may_lack: bool = False) -> pd.Series:
        """A column of a chunk that must have numbers."""
        values, is_bad = as_numbers(column, mark)
        if (is_bad := is_bad if may_lack else ~np.isfinite(values)).any():
            field = "" if pd.isna(column[row := is_bad.idxmax()]) else column[row]
            raise ValueError(
                f"{self.line(row)} has {str(field)!r} for {self.names[column.name] or 'a position'}, which is not a "
                f"plain number such as -1234{mark or '.'}5. Correct it, or copy the file again if it was cut short."
            )
        return values

    def decimal_mark(self, *, is_whole: bool) -> str:
        """A point, a comma, or "" if the first rows leave it open. `is_whole`: the vendor writes no fractions here."""
        marked = [field for field in set().union(*self.sample) if is_number(field) and re.search("[.,]", field)]
        usual = "," if self.delimiter == ";" else "."
        if plain := [field for field in marked if not _THOUSANDS.fullmatch(field)]:
            return max(".,", key=lambda mark: sum(mark in field for field in plain))
        if doubtful := [field for field in marked if usual not in field or (is_whole and self.delimiter != ",")]:
            raise ValueError(
                f"In {self.path}, {min(doubtful)!r} may be a fraction or a number of thousands. Save it with commas "
                "between the fields, decimal points and no thousands separators."
            )
        return usual if marked or self.delimiter == "," else ""

    def _checked(self, chunk: pd.DataFrame, labels: Collection[int]) -> pd.DataFrame:
        """As wide as the header, without a last row of totals."""
        is_off = chunk.iloc[:, len(self.names) :].notna().any(axis=1)
        if self.delimiter == " " and (is_off := is_off | chunk[len(self.names) - 1].isin(["", np.nan])).any():
            raise ValueError(f"{self.line(is_off.idxmax())} has a gap, or spaces in a field. Save it with tabs.")
        if is_off.any():
            raise ValueError(f"{self.line(is_off.idxmax())} has more fields than its header. Correct it.")
        for place in chunk.columns[len(self.names) :]:
            del chunk[place]
        for place in chunk.columns[[dtype.kind == "O" for dtype in chunk.dtypes]]:
            if "\n" in "".join(chunk[place].to_numpy() if place in labels else map(str, chunk[place].unique())):
                self._check_quotes(chunk[place])
        last = [str(field).lower() for field in chunk[-1:].to_numpy().ravel()]
        is_summed = last and last[0] in TOTALS and all(is_number(field) or field in MISSING for field in last[1:])
        return chunk[:-1] if is_summed else chunk

    def _check_quotes(self, column: pd.Series) -> None:
        """Two stray quotes join rows, and the field between them then has as many delimiters as a row."""
        for row, field in column.dropna().astype(str).items():
            if "\n" in field and field.count(self.delimiter) >= len(self.names) - 1:
                raise ValueError(f"{self.line(row)} has quotes that do not pair up, in {field[:40]!r}. Remove them.")


class _PlainRows(io.TextIOBase):
    """Text for pandas, whose parser overflows on rows of mere delimiters, and takes trailing ones for fields."""

    def __init__(self, stream: TextIO, delimiter: str) -> None:
        self._stream, self._delimiter = stream, delimiter

    def read(self, size: int | None = -1, /) -> str:
        """Whole lines."""
        block, each = self._stream.read(size or -1) + self._stream.readline(), self._delimiter
        if block.endswith("\n") and "\\" not in block and not _LOOSE_END.search(block):  # the usual, and a quick test
            return block
        trailing = f"(?<!{each}){each}{{2,}}+$"
        return re.sub(trailing, lambda run: each.ljust(len(run[0])), _plain(block), flags=re.MULTILINE)


def find(path: Path, is_header: RowTest, *, is_data: RowTest = lambda row: False) -> Table | None:
    """The table that starts at a header below any titles, or at data if it has no header. None if there is neither."""
    with text.opened(path, encoding := text.encoding_of(path)) as stream:
        head = [_plain(line) for line in [*stream.readlines(_SAMPLE_LETTERS), *islice(stream, 2)][:_SAMPLE_LINES]]
    if any(line.count(delimiter) >= MOST_COLUMNS for line in head for delimiter in _DELIMITERS):
        raise ValueError(f"{path} has over {MOST_COLUMNS:,} columns. If they are its cells, transpose it.")
    for delimiter in _DELIMITERS:
        for start, line in enumerate(head[:_HEADER_WITHIN]):
            row, below = next(_rows([line], delimiter), [""]), next(_rows(head[start + 1 :], delimiter), ["", ""])
            is_title = is_header(below) or (len(below) == 1 and any(each in below[0] for each in "\t,;"))
            if is_header(row) and not is_title:
                sample = list(_rows(head[start + 1 :], delimiter))
                # Without quotes, spaces inside a field would pass for a column of row names.
                shift = _has_row_names(path, row, sample, must_be_numbers=delimiter == " " and line[0] != '"')
                return Table(path, encoding, delimiter, [""] * shift + row, head[: start + 1], sample)
            if is_data(row):
                sample = list(_rows(head[start:], delimiter))
                return Table(path, encoding, delimiter, [""] * len(row), head[:start], sample)
    return None


def find_column(names: Sequence[Any], *wanted: str) -> int | None:
    """Where the first of the wanted names is, as it is spelled or else in any case and with any word breaks."""
    keys = [_key(name) for name in names]
    for name in wanted:
        if _key(name) in keys:
            return list(names).index(name) if name in names else keys.index(_key(name))
    return None


def is_number(field: str) -> bool:
    """With either decimal mark."""
    return _NUMBER.fullmatch(field) is not None


def as_numbers(column: pd.Series, mark: str) -> tuple[pd.Series, pd.Series]:
    """The numbers of a column, and which of its fields are neither numbers nor missing."""
    if column.dtype.kind in "iuf":
        return column, pd.Series(False, column.index)
    fields = column.map(str).str.strip()
    pointed = fields.str.translate(str.maketrans(f"{mark}.", f".{mark}") if mark else str.maketrans(",", "."))
    values = pd.to_numeric(pointed if mark else pointed.mask(fields.str.fullmatch(_THOUSANDS)), errors="coerce")
    return values, values.isna() & ~fields.str.lower().isin(MISSING)


def tidy(name: Any) -> str:
    """Text as it reads, whatever spaces and accents it was typed with."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


def _key(name: Any) -> str:
    return re.sub(r"[\s_.\ufeff\"]", "", str(name)).lower()


def _plain(lines: str) -> str:
    """With empty rows as blank lines, and the quotes inside a field doubled."""
    return _EMPTY_ROW.sub("\n", "\n" + (_ESCAPED_QUOTE.sub('""', lines) if "\\" in lines else lines))[1:]


def _rows(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    """Those that are not empty, as far as they can be split at this delimiter."""
    try:
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
            if any(row := [field.strip() for field in row]):
                yield row
    except csv.Error:  # a field is too long
        return


def _has_row_names(path: Path, header: list[str], rows: list[list[str]], *, must_be_numbers: bool) -> bool:
    """Whether each row starts with a name for which the header has no field, as R's write.table saves them."""
    width = max(place for place, name in enumerate(header, 1) if name)
    longer = [row for row in rows if len(row) > width]
    labels = [row[0] for row in longer]
    if 2 * len(longer) <= len(rows) or len(set(labels)) < len(labels) or not header[0]:
        return False
    is_short = 2 * sum(len(row) == len(header) + 1 for row in rows) > len(rows)
    is_filled = any(row[width] for row in longer)
    if is_short and is_filled:
        return not must_be_numbers or all(label.isdigit() for label in labels)
    if labels == [str(count) for count in range(1, len(labels) + 1)]:
        return is_short or is_filled
    # A spreadsheet pads the header, and rows may just end in a delimiter.
    are_numbers = len(labels) > 1 and all(label.isdigit() and len(label) < 9 for label in labels)
    if are_numbers and (is_filled or (is_short and not re.search("(?i)id|cell", header[0]))):
        raise ValueError(
            f"The rows of {path} have a field more than its header has names, and start with what may be R's row "
            "numbers. Remove those, or else name the last column."
        )
    return False
