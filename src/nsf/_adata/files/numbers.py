"""Numbers and ids in text tables, also after a spreadsheet has spelled them in its own way."""

import re
import unicodedata
from decimal import Decimal
from functools import lru_cache

from nsf._adata.files import text

_MISSING = {"", "na", "n/a", "#n/a", "nan", "none", "null"}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?|inf(inity)?)", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}( \d{3})+(\.\d*)?")
_OTHER_MARK = {".": ",", ",": "."}


def is_missing(field: str) -> bool:
    """Whether a field stands for no value."""
    return field.lower() in _MISSING


def is_number(field: str) -> bool:
    """Whether a field is a number with either decimal mark."""
    return any(plain(field, mark) is not None for mark in ".,")


@lru_cache(maxsize=4096)  # counts repeat
def plain(field: str, mark: str) -> str | None:
    """A number with this decimal mark as Python spells it, or None if the field is no such number."""
    field = unicodedata.normalize("NFKC", field).replace("−", "-")
    if negative := re.fullmatch(r"\((.+)\)|(.+)-", field):
        field = f"-{negative[1] or negative[2]}"
    field = field.replace(_OTHER_MARK[mark], " ").replace("'", " ").replace(mark, ".")
    if _GROUPED.fullmatch(field):
        return field.replace(" ", "")
    return field if _PLAIN.fullmatch(field) else None


def value(field: str, mark: str) -> float:
    """The number, or NaN if the field is none."""
    return float(plain(field, mark) or "nan")


def identifier(field: str, mark: str = ".") -> str:
    """An id, with a whole number as its digits. It never becomes a float, which would round it."""
    if field.isascii() and field.isdigit():
        return field
    if (number := plain(field, mark)) is None or not (exact := Decimal(number)).is_finite():
        return field
    return str(int(exact)) if exact == int(exact) else field


def decimal_mark(table: text.Table, *, is_whole: bool) -> str:
    """A point or a comma, from the first rows. `is_whole` says that the vendor writes no fractions in this file."""
    marked = sorted({field for row in table.sample() for field in row if "." in field or "," in field})
    fitting = {mark: [field for field in marked if plain(field, mark) is not None] for mark in ".,"}
    if len(fitting["."]) != len(fitting[","]):
        return max(fitting, key=lambda mark: len(fitting[mark]))
    usual = "," if table.delimiter == ";" else "."
    if not fitting[usual]:
        return usual
    example = fitting[usual][0]  # such as 1.234, which fits both
    seen = "." if "." in example else ","
    if is_whole and (seen, table.delimiter) != (".", ","):
        return _OTHER_MARK[seen]
    if seen != usual:
        raise ValueError(
            f"In {table.path}, {example!r} may be a fraction or a number of thousands. Save it with commas between "
            "the fields, decimal points and no thousands separators."
        )
    return usual
