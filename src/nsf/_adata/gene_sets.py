"""Gene sets from a dictionary, a table or a file, however it was saved."""

import codecs
import csv
import gzip
import io
import os
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from nsf._adata import options

GeneSets: TypeAlias = Mapping[str, Iterable[str]] | pd.DataFrame | str | os.PathLike[str]

_COLUMNS = (("source", "target"), ("geneset", "genesymbol"), ("cell type", "official gene symbol"))
_EXPECTED = "'source' and 'target' (a term and a gene), or PanglaoDB's 'cell type' and 'official gene symbol'"
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_HEADER_WITHIN = 20


def read(gene_sets: GeneSets) -> dict[str, set[str]]:
    """Each term's symbols, as `normalized` gives them."""
    pairs: Iterable[tuple[Any, Any]]
    if isinstance(gene_sets, str | os.PathLike):
        pairs = _read_file(Path(gene_sets).expanduser())
    elif isinstance(gene_sets, pd.DataFrame):
        if (columns := _find_columns(gene_sets.columns)) is None:
            raise ValueError(f"gene_sets needs the columns {_EXPECTED}. It has {options.listing(gene_sets.columns)}.")
        pairs = gene_sets.iloc[:, columns].itertuples(index=False)
    elif isinstance(gene_sets, Mapping):
        pairs = ((term, g) for term, genes in gene_sets.items() for g in ([genes] if isinstance(genes, str) else genes))
    else:
        raise TypeError(f"gene_sets must be a dict, a DataFrame or a path, not {type(gene_sets).__name__}.")
    sets: dict[str, set[str]] = {}
    for term, gene in pairs:
        if not (pd.isna(term) or pd.isna(gene)) and _tidy(term) and normalized(gene):
            sets.setdefault(_tidy(term), set()).add(normalized(gene))
    if not sets:
        raise ValueError("gene_sets is empty: no term has a gene. A .gmt line is term, description and genes, by tabs.")
    return sets


def normalized(symbol: Any) -> str:
    """The form in which symbols are compared."""
    return _tidy(symbol).upper()


def _tidy(text: Any) -> str:
    return " ".join(str(text).replace("\0", "").split())


def _read_file(path: Path) -> list[tuple[str, str]]:
    text = _decode(path)
    if ".gmt" not in path.name.lower():
        for delimiter in "\t,;":
            rows = _rows(text, delimiter)
            for number, header in enumerate(rows[:_HEADER_WITHIN]):
                if (columns := _find_columns(header)) is not None:
                    term, gene = columns
                    return [(row[term], row[gene]) for row in rows[number + 1 :] if len(row) > max(columns)]
        raise ValueError(f"{path} has no header with {_EXPECTED}. If it is a GMT file, end its name in .gmt.")
    # Enrichr writes a weight after each gene and a comma.
    return [(row[0], gene.partition(",")[0]) for row in _rows(text, "\t") for gene in row[2:]]


def _rows(text: str, delimiter: str) -> list[list[str]]:
    try:
        return list(csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, strict=True))
    except csv.Error:  # a stray quote, which is then just a character
        return [line.split(delimiter) for line in text.splitlines()]


def _decode(path: Path) -> str:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. gene_sets is a path, a dict or a DataFrame.")
    data = path.read_bytes()
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is a damaged gzip file ({error}). Download it again.") from error
    try:
        return data.decode(next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig"))
    except UnicodeDecodeError:
        options.tell(f"{path} is not UTF-8, so nsf reads it as Windows-1252. Check accents in the terms.")
        return data.decode("cp1252", errors="replace")


def _find_columns(header: Sequence[Any]) -> list[int] | None:
    names = [" ".join(str(name).strip("\ufeff").lower().replace("_", " ").replace(".", " ").split()) for name in header]
    return next(([names.index(name) for name in pair] for pair in _COLUMNS if set(pair) <= set(names)), None)
