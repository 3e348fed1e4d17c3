"""Which terms of an ontology the fitted genes are annotated to."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from nsf._adata.common import options
from nsf._adata.files.terms import gaf, gene_sets
from nsf._adata.files.terms.gaf import Contents, Product
from nsf._adata.files.terms.gene_sets import GeneSets, normalized
from nsf._adata.files.terms.obo import Ontology

_ASPECTS = {"P": "biological_process", "F": "molecular_function", "C": "cellular_component"}
_ACCESSION = re.compile(r"[A-Za-z]\S*\d{5}")  # such as AT1G01010 or FBgn0000008
_IDENTIFIER = re.compile(r"[A-Za-z]+:\d+")

Matches = dict[str, list[Product]]


@dataclass(frozen=True)
class Annotations:
    """Within one namespace."""

    terms: dict[str, set[str]]  # of each fitted gene that has any, without those above them
    known: set[str]  # the symbols of all annotated genes, fitted or not


def read(source: GeneSets, ontology: Ontology, genes: Sequence[str]) -> Annotations:
    """From a GAF file, or from gene sets whose terms hold identifiers."""
    path = file if isinstance(source, str | os.PathLike) and (file := Path(source).expanduser()).is_file() else None
    if path and (path.name.lower().removesuffix(".gz").endswith((".gaf", ".gpad", ".gpa")) or gaf.is_gaf(path)):
        contents = gaf.read(path)
        matches = _match(contents.products, genes, path)
    else:
        contents = _from_sets(gene_sets.read(source))
        by_symbol = _index(contents.products, lambda product: [product.symbol])
        matches = {gene: by_symbol[normalized(gene)] for gene in genes if normalized(gene) in by_symbol}

    usable = {term for term in contents.aspects if ontology.current.get(term)}
    if not usable:
        raise ValueError(
            f"None of the annotated terms ({options.listing(sorted(contents.aspects), 3)}) is a term of "
            f"{ontology.namespace!r} in {ontology.path}. Check `namespace`, and that the two belong together."
        )
    given = {gene: set().union(*(product.terms for product in products)) for gene, products in matches.items()}
    _tell_of_losses(set().union(*given.values()), contents, ontology)
    terms = {gene: {new for old in own & usable for new in ontology.current[old]} for gene, own in given.items()}
    known = {product.symbol for product in contents.products if not usable.isdisjoint(product.terms)}
    return Annotations({gene: own for gene, own in terms.items() if own}, known)


def _from_sets(sets: dict[str, set[str]]) -> Contents:
    """Enrichr calls a set "myelination (GO:0042552)"."""
    products: dict[str, Product] = {}
    aspects = {}
    for name, genes in sets.items():
        aspects[term := (_IDENTIFIER.findall(name) or [name])[-1].upper()] = ""
        for gene in genes:
            products.setdefault(gene, Product("", "", gene)).terms.add(term)
    return Contents(list(products.values()), aspects)


def _match(products: list[Product], genes: Sequence[str], path: Path) -> Matches:
    """By the first that applies: the symbol as it is spelled, an ID, the symbol in any case, and a synonym."""
    exact = _index(products, lambda product: [product.symbol], str)
    matches = {gene: exact[gene] for gene in genes if gene in exact}
    matches |= _by_identifier(products, [gene for gene in genes if gene not in matches])

    any_case = _index(products, lambda product: [product.symbol])
    loose = {gene: any_case[key] for gene in genes if gene not in matches and (key := normalized(gene)) in any_case}
    if len(loose) > len(matches):
        gene, (product, *_) = next(iter(loose.items()))
        options.tell(
            f"Most genes match {path} only if letter case is ignored, as {gene!r} and {product.symbol!r} do. If the "
            "file is for another species, genes of the same name are taken for orthologs."
        )
    matches |= loose

    if renamed := _by_synonym(products, [gene for gene in genes if gene not in matches], exact, matches):
        pairs = (f"{gene} as {found[0].symbol}" for gene, found in renamed.items())
        options.tell(f"{path} knows {len(renamed):,} of the genes only by a synonym: {options.listing(pairs, 3)}.")
    return _with_other_records(products, genes, matches | renamed, exact)


def _with_other_records(products: list[Product], genes: Sequence[str], matches: Matches, exact: Matches) -> Matches:
    """A gene may stand under several IDs. It gets all records that bear its accession, and the rest of their symbols'.

    Unlike an alias, an accession is never another gene's too. A symbol that two genes claim gives neither any more.
    """
    named = _index(products, lambda product: [product.identifier, product.symbol, *product.synonyms])
    found = {gene: matches.get(gene, []) for gene in genes}
    found |= {gene: own + named.get(normalized(gene), []) for gene, own in found.items() if _ACCESSION.match(gene)}
    symbols = {gene: {product.symbol for product in own} - {""} for gene, own in found.items()}
    claims = Counter(chain.from_iterable(symbols.values()))
    return {
        gene: own + [other for symbol in symbols[gene] if claims[symbol] == 1 for other in exact[symbol]]
        for gene, own in found.items()
        if own
    }


def _by_identifier(products: list[Product], genes: list[str]) -> Matches:
    """With or without the database's prefix. A bare number could be of any database, so it needs more care."""
    keys = {gene: normalized(gene) for gene in genes}
    if "0" in keys:  # these are the row numbers that anndata gives to genes with no names
        keys = {gene: key for gene, key in keys.items() if not key.isdigit()}
    index = _index(products, lambda product: [product.identifier, f"{product.database}:{product.identifier}"])
    bare = _index(products, lambda product: [product.identifier.rpartition(":")[2]])
    if 2 * sum(key in bare for key in keys.values()) > len(keys):  # else Entrez IDs would meet MGI's by chance
        index = bare | index
    return {gene: index[key] for gene, key in keys.items() if key in index}


def _by_synonym(products: list[Product], genes: list[str], exact: Matches, matches: Matches) -> Matches:
    """Only if the synonym has one owner, and no other gene of the fit has a claim to that owner."""
    index = _index(products, lambda product: product.synonyms)
    owners = {gene: {product.symbol for product in index.get(normalized(gene), ())} for gene in genes}
    owner = {gene: symbols.pop() for gene, symbols in owners.items() if len(symbols) == 1 and not gene.isdigit()}
    claims = Counter([*owner.values(), *(product.symbol for found in matches.values() for product in found)])
    return {gene: exact[symbol] for gene, symbol in owner.items() if symbol and claims[symbol] == 1}


def _index(
    products: list[Product], names: Callable[[Product], Iterable[str]], key: Callable[[str], str] = normalized
) -> Matches:
    index: Matches = {}
    for product in products:
        for name in filter(None, names(product)):
            index.setdefault(key(name), []).append(product)
    return index


def _tell_of_losses(terms: set[str], contents: Contents, ontology: Ontology) -> None:
    """An ontology may be cut to one namespace, so it is not expected to have the terms of the others."""
    others = {aspect for aspect, name in _ASPECTS.items() if name != ontology.namespace}
    expected = {term for term in terms if contents.aspects[term] not in others or len(others) == len(_ASPECTS)}
    for lost, state in (expected - ontology.current.keys(), "not"), (terms & ontology.retired, "obsolete"):
        if lost:
            options.tell(
                f"{len(lost):,} of the terms of the fitted genes are {state} in {ontology.path}, and are left out: "
                f"{options.listing(sorted(lost), 3)}. Annotations and an ontology of the same release avoid that."
            )
