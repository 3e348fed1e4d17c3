"""Gene sets from a dictionary, a table or a file, however it was saved."""

import csv
import os
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import chain, count, product
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from nsf._adata.common import frames, options
from nsf._adata.files import delimited, text
from nsf._adata.files.delimited import is_number, tidy
from nsf._adata.files.terms import gaf, obo

GeneSets: TypeAlias = Mapping[str, Iterable[str]] | pd.DataFrame | str | os.PathLike[str]
Member: TypeAlias = tuple[Any, ...]  # a term, a gene, and perhaps a weight

_COLUMNS: tuple[tuple[str, str], ...] = (
    ("source", "target"),
    ("geneset", "genesymbol"),
    ("cell type", "official gene symbol"),
)
_COLUMNS += tuple(product(("cell type", "cluster"), ("gene", "marker")))  # as people type them, and Seurat's
_EXPECTED = "'source' and 'target' (a term and a gene), 'cell_type' and 'gene', or those of PanglaoDB"
_WEIGHTS = ("weight", "mor", "sign", "avg_log2FC", "avg_logFC")  # of decoupler, DoRothEA, OmniPath and Seurat


def read(gene_sets: GeneSets) -> dict[str, set[str]]:
    """Each term's symbols, as `normalized` gives them."""
    members: Iterable[Member]
    if isinstance(gene_sets, str | os.PathLike):
        if not (path := Path(gene_sets).expanduser()).is_file():
            raise FileNotFoundError(f"There is no file {path}. gene_sets is a path, a dict or a DataFrame.")
        members = _read_gmt(path) if ".gmt" in path.name.lower() else _read_table(path)
    elif isinstance(gene_sets, pd.DataFrame):
        if (columns := _find_columns(gene_sets.columns)) is None:
            raise ValueError(f"gene_sets needs the columns {_EXPECTED}. It has {options.listing(gene_sets.columns)}.")
        members = gene_sets.iloc[:, columns].itertuples(index=False)
    elif isinstance(gene_sets, Mapping):
        members = _kept_apart((term, _weighted(genes)) for term, genes in gene_sets.items() if not pd.isna(term))
    else:
        raise TypeError(f"gene_sets must be a dict, a DataFrame or a path, not {type(gene_sets).__name__}.")
    sets: dict[str, set[str]] = {}
    repressed = []
    for term, gene, *weight in members:
        if pd.isna(term) or pd.isna(gene) or not ((term := tidy(term)) and (gene := normalized(gene))):
            continue
        if all(map(_is_positive, map(str, weight))):
            sets.setdefault(term, set()).add(gene)
        else:
            repressed.append(term)
    if repressed:
        options.tell(
            f"{len(repressed):,} genes of {options.listing(dict.fromkeys(repressed), 3)} have a weight of 0 or less, "
            "as repressed targets do, and are not counted as members. To test them, make them sets of their own."
        )
    if not sets:
        raise ValueError("gene_sets is empty: no term has a gene. A .gmt line is term, description and genes, by tabs.")
    return sets


def normalized(symbol: Any) -> str:
    """The form in which symbols are compared."""
    return frames.without_zero_fraction(tidy(symbol).strip('"')).upper()  # no symbol has a quote


@lru_cache(maxsize=4096)
def _is_positive(weight: str) -> bool:
    """True also of a weight that is missing or a word."""
    if not is_number(weight := weight.strip()) and any(map(str.isdigit, weight)):
        raise ValueError(f"gene_sets has the weight {weight!r}, which is not a plain number such as -1.5. Correct it.")
    return not is_number(weight) or float(weight.replace(",", ".")) > 0


def _weighted(genes: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(genes, Mapping):
        return genes.items()
    return ((gene, None) for gene in ([genes] if isinstance(genes, str) else genes))


def _kept_apart(sets: Iterable[tuple[Any, Iterable[tuple[Any, Any]]]]) -> Iterator[Member]:
    """The members of whole sets. Another set under a name that is taken gets a number."""
    versions: dict[str, list[dict[Any, Any]]] = {}
    for term, weighted in sets:
        if (genes := dict(weighted)) and genes not in versions.setdefault(tidy(term), []):
            versions[tidy(term)].append(genes)
    if repeated := [term for term, each in versions.items() if term and len(each) > 1]:
        options.tell(
            f"Several gene sets have the name {options.listing(repeated, 3)}. Each is tested on its own, and the later "
            f"ones are numbered, as in '{repeated[0]} (2)'."
        )
    for term, each in versions.items():
        numbered = (name for number in count(2) if (name := f"{term} ({number})") not in versions)
        for name, genes in zip(chain([term], numbered if term else ()), each, strict=False):
            yield from ((name, gene, weight) for gene, weight in genes.items())


def _read_gmt(path: Path) -> Iterator[Member]:
    with text.opened(path) as stream:
        try:
            rows = [row for row in csv.reader(stream, delimiter="\t") if row]
        except csv.Error as error:
            raise ValueError(f"{path} has a quote that is never closed, or no tabs ({error}). Correct it.") from error
    if stray := next((row for row in rows if "\t" in "".join(row)), None):
        raise ValueError(f"In {path}, the set {stray[0][:40]!r} has a stray quote, which hides its genes. Remove it.")
    # Enrichr writes a weight after each gene and a comma.
    return _kept_apart((row[0], [gene.partition(",")[::2] for gene in row[2:] if gene]) for row in rows)


def _read_table(path: Path) -> list[Member]:
    table = delimited.find(path, lambda row: _find_columns(row) is not None)
    if table is None or (columns := _find_columns(table.names)) is None:
        if gaf.is_gaf(path) or obo.is_obo(path):
            raise ValueError(
                f"{path} is {'a GO annotation file' if gaf.is_gaf(path) else 'an ontology'}, which is half of what is "
                "needed. Pass both: enrich(adata, 'x.gaf', ontology='go-basic.obo'). They are at geneontology.org."
            )
        raise ValueError(f"{path} has no header with {_EXPECTED}. If it is a GMT file, end its name in .gmt.")
    rows = pd.concat(chunk[columns] for chunk in table.chunks(columns))
    _tell_of_respellings(map(tidy, rows[columns[0]].unique()), path)
    return list(rows.itertuples(index=False))


def _tell_of_respellings(terms: Iterable[str], path: Path) -> None:
    """A table repeats a term on each row, so a slip in typing it splits the set."""
    seen: dict[str, str] = {}
    for term in terms:
        if (first := seen.setdefault(unicodedata.normalize("NFKC", term).casefold().rstrip("."), term)) != term:
            options.tell(f"{path} has the terms {first!r} and {term!r}. They are two sets unless you spell them alike.")
            return


def _find_columns(header: Sequence[Any]) -> list[int] | None:
    """Those of the terms, the genes and any weights."""
    for pair in _COLUMNS:
        term, gene = (delimited.find_column(header, name) for name in pair)
        if term is not None and gene is not None:
            weight = delimited.find_column(header, *_WEIGHTS)
            return [term, gene] if weight is None else [term, gene, weight]
    return None
