"""The Gene Ontology's annotation files: GAF 1.0 to 2.2."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from nsf._adata.files import text

_N_COLUMNS = 15  # GAF 2 has two more, which may be empty
_PADDING = ' \t"\xa0'  # a spreadsheet puts some fields in quotes
_TERM = re.compile(r"[A-Za-z]\w*:\w+")


@dataclass
class Product:
    """A gene, or one of its proteins or RNAs."""

    database: str
    identifier: str
    symbol: str
    synonyms: set[str] = field(default_factory=set)
    terms: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Contents:
    """What a file says."""

    products: list[Product]
    aspects: dict[str, str]  # of each term: "P", "F" or "C"


def is_gaf(path: Path) -> bool:
    """Whether a file starts as a GAF file does. The version need not be on its first line, nor there at all."""
    for line in text.first_lines(path):
        row = [value.strip(_PADDING) for value in line.split("\t")]
        if row[0].lower().startswith("!gaf-version"):
            return True
        if len(row) >= _N_COLUMNS and _TERM.fullmatch(row[4]) and row[8] in ("P", "F", "C"):
            return True
    return False


def read(path: Path) -> Contents:
    """A row with the qualifier NOT annotates nothing. Every kind of evidence counts."""
    products: dict[tuple[str, ...], Product] = {}
    aspects: dict[str, str] = {}
    # A million rows repeat a few thousand values, so each value is tidied and checked once.
    as_term, is_negated = cache(_as_term), cache(_is_negated)
    for number, row in _rows(path):
        if len(row) < _N_COLUMNS or not (term := as_term(row[4])):
            raise ValueError(
                f"Line {number} of {path} is not a GO annotation, which has {_N_COLUMNS} to 17 fields between tabs, "
                "the fifth like GO:0042552. If it is a title or a note, start it with '!'. If the file is cut short or "
                "in another format, such as GPAD, download the .gaf file from geneontology.org."
            )
        if (product := products.get(names := (row[0], row[1], row[2], row[10]))) is None:
            database, identifier, symbol, synonyms = (name.strip(_PADDING) for name in names)
            others = {name.strip() for name in synonyms.split("|")} - {""}
            product = products[names] = Product(database, identifier, symbol, others)
        if not is_negated(row[3]):
            product.terms.add(term)
            if term not in aspects:
                aspects[term] = row[8].strip(_PADDING).upper()
    if not aspects:
        raise ValueError(f"{path} has no annotations, or only such with NOT. Download it again.")
    return Contents(list(products.values()), aspects)


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    with text.opened(path) as lines:
        for number, line in enumerate(lines, 1):
            if line.lstrip(_PADDING)[:1] not in ("", "\n", "!"):
                yield number, line.rstrip("\n").split("\t")


def _as_term(value: str) -> str:
    """Empty if it is no identifier."""
    return term if _TERM.fullmatch(term := value.strip(_PADDING).upper()) else ""


def _is_negated(qualifiers: str) -> bool:
    return "NOT" in re.findall(r"\w+", qualifiers.upper())
