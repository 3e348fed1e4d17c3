"""Text tables as instruments, spreadsheets and R save them: decoded, and split into fields."""

import codecs
import gzip
import io
import re
import shutil
import tempfile
import unicodedata
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from nsf._adata.common import options

SEPARATOR = "\x1f"  # between the fields of a record, whatever the file has

_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
_DECORATION = re.compile(rf"[\s{SEPARATOR}-]*|```\w*")
_HEADER_WITHIN = 20
_SAMPLE_ROWS = 200
_LINES_IN_A_FIELD = 50

Line = tuple[int, str]  # its number in the file, and its text
RowTest = Callable[[list[str]], bool]


@dataclass(frozen=True)
class Table:
    """A file's columns. The rows are read anew on each pass, so that a large file is never in memory."""

    path: Path
    delimiter: str
    names: list[str]  # "" for a column that has none
    first_line: int

    def records(self, *, quiet: bool = False) -> Iterator[Line]:
        """The rows below the header, unquoted and with `SEPARATOR` between their fields."""
        body = islice(lines(self.path, quiet=quiet), self.first_line - 1, None)
        for number, record in _records(body, self.delimiter, len(self.names)):
            if self.delimiter == " " and record.count(SEPARATOR) >= len(self.names):
                raise ValueError(
                    f"Line {number} of {self.path} has more fields than its header, because spaces stand both between "
                    "and inside them. Save it with tabs or with quotes."
                )
            yield number, record

    def sample(self) -> list[list[str]]:
        """The first rows."""
        return [fields(record) for _, record in islice(self.records(quiet=True), _SAMPLE_ROWS)]


def table(path: Path, is_header: RowTest, *, is_data: RowTest = lambda row: False) -> Table | None:
    """The table that starts at a header below any titles, or at data if it has no header. None if there is neither."""
    head = list(islice(lines(path, quiet=True), _HEADER_WITHIN + _SAMPLE_ROWS))
    for delimiter in "\t,; ":
        rows = [(number, fields(record)) for number, record in _records(head[: _HEADER_WITHIN + 1], delimiter, 0)]
        for (number, row), (_, below) in zip(rows, [*rows[1:], (0, [""])], strict=False):
            if is_header(row) and not is_header(below):
                body = [record for _, record in _records(head[number:], delimiter, len(row))]
                # Without quotes, spaces inside a field would pass for a column of row names.
                is_vague = delimiter == " " and not head[number - 1][1].startswith('"')
                shift = _has_row_names(row, [fields(record) for record in body], must_be_numbers=is_vague)
                return Table(path, delimiter, [""] * shift + row, number + 1)
            if is_data(row):
                return Table(path, delimiter, [""] * len(row), number)
    return None


def tab_rows(path: Path, delimiter: str = "\t") -> Iterator[list[str]]:
    """The rows of a file that has no header. Tabs are never inside its fields, and other delimiters only in quotes."""
    return (fields(record) for _, record in _records(lines(path), delimiter, None if delimiter == "\t" else 0))


def fields(record: str) -> list[str]:
    """A record's fields, trimmed."""
    return [field.strip() for field in record.split(SEPARATOR)]


def find_column(names: Sequence[Any], *wanted: str) -> int | None:
    """Where the first of the wanted names is, as it is spelled or else in any case and with any word breaks."""
    keys = [_key(name) for name in names]
    for name in wanted:
        if _key(name) in keys:
            return list(names).index(name) if name in names else keys.index(_key(name))
    return None


def lines(path: Path, *, quiet: bool = False) -> Iterator[Line]:
    """A file's lines, in the encoding that it marks or else in UTF-8, with Windows-1252 for bytes that are not."""
    with unpacked(path) as stream:
        start = stream.read(4)
        stream.seek(0)
        encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), "utf-8")
        with io.TextIOWrapper(stream, encoding, "surrogateescape" if encoding == "utf-8" else "replace") as decoded:
            for number, line in enumerate(decoded, 1):
                if not line.isascii():
                    repaired = line.translate(_WINDOWS)
                    if repaired != line and not quiet:
                        options.tell(f"{path} is not UTF-8, so nsf reads it as Windows-1252. Check accents in names.")
                        quiet = True
                    line = unicodedata.normalize("NFC", repaired.replace("\ufeff", ""))
                yield number, line.replace("\0", "").rstrip("\n")


@contextmanager
def unpacked(path: Path) -> Iterator[Any]:
    """A file's bytes as a stream, through gzip if they are packed, whatever its name."""
    with path.open("rb") as stream:
        try:
            yield gzip.GzipFile(fileobj=stream) if stream.peek(2).startswith(b"\x1f\x8b") else stream
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}). Download it again.") from error


@contextmanager
def seekable(path: Path) -> Iterator[Path]:
    """The file, or an unpacked copy of it, for HDF5."""
    if path.suffix.lower() != ".gz":
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with unpacked(path) as source, (plain := Path(folder, path.stem)).open("wb") as target:
            shutil.copyfileobj(source, target)
        yield plain


def _key(name: Any) -> str:
    return re.sub(r"[\s_.\ufeff\"]", "", str(name)).lower()


def _records(source: Iterable[Line], delimiter: str, width: int | None) -> Iterator[Line]:
    """Rows of `width` fields, or of any number if no field can hold a delimiter. Empty rows are skipped."""
    source, ahead = iter(source), deque[Line]()
    while (current := ahead.popleft() if ahead else next(source, None)) is not None:
        number, line = current
        record = _split(line, delimiter, width)
        if '"' in line and '"' in record:
            ahead.extend(islice(source, _LINES_IN_A_FIELD - len(ahead)))
            if more := _continuation(line, [text for _, text in ahead], delimiter, width):
                record = _split(" ".join([line, *(ahead.popleft()[1] for _ in range(more))]), delimiter, width)
        if not _DECORATION.fullmatch(record):
            yield number, record


def _continuation(line: str, following: list[str], delimiter: str, width: int | None) -> int:
    """How many more lines a row takes. Quotes that would join two whole rows are stray, and take none."""
    more = _lines_in_quotes(line, following, _quoted(delimiter, width is not None))
    if width is None or not more:
        return more
    end = following[more - 1]
    if f"{delimiter} " not in line.partition('"')[0]:
        end = end.replace(f"{delimiter} ", " ")  # punctuation, since this file has no spaces after its delimiters
    first, last = (_split(text, delimiter, width).count(SEPARATOR) + 1 for text in (line, end))
    joined = _unquote(" ".join([line, *following[:more]]), delimiter, True).count(SEPARATOR) + 1
    return more if min(first, last) < width <= joined else 0


def _lines_in_quotes(line: str, following: list[str], quoted: re.Pattern[str]) -> int:
    """How many of the line breaks after this line are inside quoted fields."""
    more = 0
    for count, text in enumerate(following, 1):
        if '"' in text.replace('""', ""):
            outside = quoted.sub("", "\n".join([line, *following[:count]]))
            if "\n" in outside:
                break
            more = count
            if '"' not in outside:
                break
    return more


def _split(line: str, delimiter: str, width: int | None) -> str:
    record = _unquote(line, delimiter, width is not None)
    if width is not None and '"' in line and record.count(SEPARATOR) + 1 < width:
        apart = _unquote(line, delimiter, False)  # two stray quotes may have joined their fields
        return apart if apart.count(SEPARATOR) + 1 == width else record
    return record


def _unquote(line: str, delimiter: str, may_hold_delimiter: bool) -> str:
    line = line.strip(" ")
    parts = _quoted(delimiter, may_hold_delimiter).split(line) if '"' in line else [line]
    bare = [re.sub(" +", " ", part) for part in parts[::2]] if delimiter == " " else parts[::2]
    parts[::2] = [part.replace(delimiter, SEPARATOR) for part in bare]
    parts[1::2] = [part.replace('\\"' if '"' in part.replace('""', "") else '""', '"') for part in parts[1::2]]
    return "".join(parts)


@cache
def _quoted(delimiter: str, may_hold_delimiter: bool) -> re.Pattern[str]:
    """A whole field in quotes. Inside it, Excel doubles a quote and R puts a backslash before it."""
    padding, barred = "" if delimiter == " " else " *", "" if may_hold_delimiter else delimiter
    return re.compile(rf'(?<![^{delimiter}]){padding}"((?:\\"|""|[^"{barred}])*)"{padding}(?![^{delimiter}])')


def _has_row_names(header: list[str], rows: list[list[str]], *, must_be_numbers: bool) -> bool:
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
    # A spreadsheet pads the header, and rows may just end in a delimiter, so only R's own numbering counts here.
    return (is_short or is_filled) and labels == [str(count) for count in range(1, len(labels) + 1)]
