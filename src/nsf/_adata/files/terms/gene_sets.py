"""Gene sets from a dictionary, a table or a file, however it was saved."""

import os
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from nsf._adata.common import options
from nsf._adata.files import text
from nsf._adata.files.terms import gaf, obo

GeneSets: TypeAlias = Mapping[str, Iterable[str]] | pd.DataFrame | str | os.PathLike[str]

_COLUMNS = (("source", "target"), ("geneset", "genesymbol"), ("cell type", "official gene symbol"))
_EXPECTED = "'source' and 'target' (a term and a gene), or PanglaoDB's 'cell type' and 'official gene symbol'"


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


def _tidy(name: Any) -> str:
    return " ".join(str(name).replace("\0", "").split())


def _read_file(path: Path) -> list[tuple[str, str]]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. gene_sets is a path, a dict or a DataFrame.")
    pairs = _read_gmt(path) if ".gmt" in path.name.lower() else _read_table(path)
    return [(term, gene.strip('"')) for term, gene in pairs]  # no symbol has a quote, so that one is stray


def _read_gmt(path: Path) -> list[tuple[str, str]]:
    # Enrichr writes a weight after each gene and a comma.
    return [(row[0], gene.partition(",")[0]) for row in text.tab_rows(path) for gene in row[2:]]


def _read_table(path: Path) -> list[tuple[str, str]]:
    table = text.table(path, lambda row: _find_columns(row) is not None)
    if table is None or (columns := _find_columns(table.names)) is None:
        if gaf.is_gaf(path) or obo.is_obo(path):
            raise ValueError(
                f"{path} is {'a GO annotation file' if gaf.is_gaf(path) else 'an ontology'}, which is half of what is "
                "needed. Pass both: enrich(adata, 'x.gaf', ontology='go-basic.obo'). They are at geneontology.org."
            )
        raise ValueError(f"{path} has no header with {_EXPECTED}. If it is a GMT file, end its name in .gmt.")
    rows = (text.fields(record) for _, record in table.records())
    pairs = [(row[columns[0]], row[columns[1]]) for row in rows if len(row) > max(columns)]
    terms = {term for term, _ in pairs}
    pairs = [(bare if (bare := term.strip('"')) in terms else term, gene) for term, gene in pairs]
    _tell_of_respellings(dict.fromkeys(_tidy(term) for term, _ in pairs), path)
    return pairs


def _tell_of_respellings(terms: Iterable[str], path: Path) -> None:
    """A table repeats a term on each row, so a slip in typing it splits the set."""
    seen: dict[str, str] = {}
    for term in terms:
        if (first := seen.setdefault(unicodedata.normalize("NFKC", term).casefold().rstrip("."), term)) != term:
            options.tell(f"{path} has the terms {first!r} and {term!r}. They are two sets unless you spell them alike.")
            return


def _find_columns(header: Sequence[Any]) -> list[int] | None:
    for pair in _COLUMNS:
        term, gene = (text.find_column(header, name) for name in pair)
        if term is not None and gene is not None:
            return [term, gene]
    return None
