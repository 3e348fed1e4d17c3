import os
from collections.abc import Callable, Collection
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata import results
from nsf._adata.common import Data, options, tables
from nsf._adata.files.terms import annotations, markers, obo
from nsf._adata.files.terms import gene_sets as reader
from nsf._adata.files.terms.gene_sets import GeneSets
from nsf._adata.inputs.genes import names_of
from nsf._core.runtime.isolation import undisturbed

_TOP_GENES = 100  # a twentieth of the usual fit: about as many as one factor has to itself
_STORED_TERMS = 20  # for each factor: more than a plot or a table shows
_LITTLE_OVERLAP = 0.1  # sets with the right kind of names share far more


def enrich(
    adata: Data,
    gene_sets: GeneSets | AnnData,
    *,
    ontology: str | os.PathLike[str] | None = None,
    algorithm: Literal["weight01", "elim", "classic"] | None = None,
    namespace: str | None = None,
    n_genes: int | None = None,
    min_size: int = 3,
    prune: bool = True,
    rank_by: Literal["evidence", "loading"] = "evidence",
    all_genes: bool = False,
    gene_symbols: str | None = None,
    key: str | None = None,
    table_key: str | None = None,
) -> pd.DataFrame:
    """Name the factors: find gene sets that are over-represented among their top genes.

    The test is Fisher's exact test, one-sided, against the fitted genes that have counts. Symbols match whatever their
    letter case. With an ontology, a gene also belongs to all terms above its own, and genes with no annotation leave
    both the top genes and the background.

    Parameters
    ----------
    adata
        Holds a fit.
    gene_sets
        A dictionary from terms to symbols, a table with the columns `source` and `target` (or `cell_type` or
        Seurat's `cluster`, and `gene`), or PanglaoDB's marker table; or the path of such a table or of a .gmt file,
        which may be gzipped. A gene with a `weight` or `avg_log2FC` of 0 or less is no member. With `ontology`, the
        path of a GO annotation file (.gaf, gzipped or not), whose symbols, IDs and unambiguous synonyms are matched; or
        gene sets whose terms hold GO identifiers.

        Or the markers of `scanpy.tl.rank_genes_groups`: the AnnData that has them, its entry of `uns`, or the table of
        `scanpy.get.rank_genes_groups_df`. A group's set is its best `n_genes` among the fitted genes that are up, with
        `pvals_adj` under 0.05. Their genes are matched as in :func:`~nsf.tl.deconvolve`.
    ontology
        The path of an .obo file, such as the Gene Ontology's go-basic.obo, gzipped or not.
    algorithm
        What is taken out of a term, the top genes and the background before the term is tested (Alexa et al. 2006).
        `"weight01"`, the default with an ontology and the paper's choice: the genes of each tested child that holds a
        top gene. `"elim"`: the genes of each term below it with a p-value of at most 0.01. `"classic"`, the only choice
        without an ontology: nothing.
    namespace
        Which part of the ontology: by default `"biological_process"`, or else the only one that it has. GO also has
        `"molecular_function"` and `"cellular_component"`.
    n_genes
        How many top genes to test: by default 100, or a tenth of the fitted genes if that is fewer, but at least 5.
    min_size
        Sets with fewer fitted genes are not tested.
    prune
        Drop a term if a better one holds more than half of its top genes, as nested GO terms do. P-values stay.
        `"weight01"` and `"elim"` have their own way with nested terms, and are never pruned.
    rank_by
        As in :func:`~nsf.get.top_genes`.
    all_genes
        Take the top genes, and the background, from all genes that have counts. Run :func:`~nsf.tl.extend` first.
    gene_symbols
        A column of `var` with the symbols, if `var_names` holds IDs.
    key, table_key
        Which fit.

    Returns
    -------
    The terms that hold a top gene, best first within each factor: `factor`, `term`, `pvalue`, `padj`
    (Benjamini-Hochberg over all sets tested for the factor), `odds_ratio` and `genes` (joined by ", "). Writes each
    factor's best 20 rows to `uns[key]["enrichment"]`, for :func:`~nsf.get.summary` and :func:`~nsf.pl.enrichment`.

    With an ontology, `term` is the name, and a last column `id` has the identifier. Under `"weight01"` and `"elim"`,
    `pvalue` and `odds_ratio` are of the genes that are left, while `genes` has all the term's top genes. These p-values
    are conditional on each other, and the methods' authors advise against adjusting them: rank by `pvalue`, and take
    `padj` as a rough guide, not as a false discovery rate.

    Examples
    --------
    >>> members = fitted.varm["true_loadings"] > 0
    >>> gene_sets = {f"program {i}": fitted.var_names[members[:, i]] for i in range(7)}
    >>> list(nsf.tl.enrich(fitted, gene_sets).columns)
    ['factor', 'term', 'pvalue', 'padj', 'odds_ratio', 'genes']

    The paper's analysis, with the Gene Ontology's own files:

    >>> nsf.tl.enrich(fitted, "goa_human.gaf.gz", ontology="go-basic.obo")  # doctest: +SKIP
    """
    with undisturbed():
        from nsf._core.analysis.terms import enrichment, hierarchy

    chosen = _algorithm(algorithm, ontology, namespace)
    result = results.read(adata, key, table_key, all_genes=all_genes)
    all_names = names_of(result.adata, gene_symbols)
    names = all_names[result.columns]
    # In some species, two genes of an annotation file differ only in letter case.
    symbols = np.array([reader.normalized(name) if ontology is None else name for name in names], object)
    spelling = dict(zip(symbols[result.expressed], names[result.expressed], strict=True))
    if n_genes is None:
        n_genes = min(_TOP_GENES, max(len(spelling) // 10, 5), len(spelling))
    options.check_whole("n_genes", n_genes, 1, len(spelling))
    options.check_whole("min_size", min_size, 1)
    loadings, ranking = result.loadings(), result.ranking(rank_by)

    test: Callable[[list[str]], pd.DataFrame]
    types = {"factor": str, "term": str, "pvalue": float, "padj": float, "odds_ratio": float, "genes": str}
    if ontology is None:
        fitted = set(spelling)
        sets = reader.read(markers.as_sets(gene_sets, result.adata.var, all_names, fitted, max(n_genes, min_size)))
        known = set().union(*sets.values())
        tested = {term: genes for term, members in sets.items() if len(genes := members & fitted) >= min_size}
        _check_overlap(names, len(fitted), known, len(known & fitted), len(tested), min_size)
        test = partial(enrichment.test, sets=tested, n_genes=len(fitted), prune=prune)
    else:
        terms = obo.read(ontology, namespace)
        found = annotations.read(gene_sets, terms, list(spelling))
        tested_terms = hierarchy.build(terms.parents, terms.names, found.terms, min_size)
        _check_overlap(names, len(spelling), found.known, len(found.terms), len(tested_terms.ids), min_size)
        test = partial(hierarchy.test, hierarchy=tested_terms, algorithm=chosen, prune=prune)
        types["id"] = str

    parts = []
    for column, (factor, ranked) in enumerate(zip(result.table.index, ranking.T, strict=True)):
        top = list(pd.unique(symbols[ranked[loadings[ranked, column] > 0]])[:n_genes])
        if top:
            part = test(top)
            hits = [", ".join(spelling[gene] for gene in genes) for genes in part["genes"]]
            parts.append(part.assign(factor=factor, genes=hits))
    table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
    table = table.reindex(columns=list(types)).astype(types)

    entry = {name: value for name, value in result.entry.items() if name != "enrichment"}
    if len(table):
        best = table.groupby("factor").head(_STORED_TERMS)
        entry["enrichment"] = best.set_axis([str(row) for row in range(len(best))])
    tables.writable(result.adata, copy=False).uns[result.key] = entry
    return table


def _algorithm(algorithm: str | None, ontology: object, namespace: str | None) -> str:
    if algorithm is None:
        algorithm = "classic" if ontology is None else "weight01"
    options.check_choice("algorithm", algorithm, ("weight01", "elim", "classic"))
    if ontology is None and (algorithm != "classic" or namespace is not None):
        argument = f"algorithm={algorithm!r}" if namespace is None else f"namespace={namespace!r}"
        raise ValueError(f"{argument} needs an ontology. Pass one, such as ontology='go-basic.obo', or leave it out.")
    return algorithm


def _check_overlap(
    names: pd.Index, n_fitted: int, known: Collection[str], n_shared: int, n_tested: int, min_size: int
) -> None:
    """Refuse if nothing can be tested, which would pass for no enrichment. Warn if little can."""
    if n_shared < _LITTLE_OVERLAP * min(len(known), n_fitted):
        if names.str.match(r"ENS[A-Z]*\d").mean() > 0.5:
            cause = "The genes are named by Ensembl IDs: name a column of symbols with `gene_symbols`."
        else:
            cause = "The sets may use other identifiers, such as Ensembl or Entrez IDs, or another species."
        message = (
            f"Little overlap: only {n_shared:,} of the {n_fitted:,} fitted genes ({options.listing(names, 3)}) are "
            f"in the gene sets ({options.listing(sorted(known), 3)}). {cause}"
        )
        if not n_tested:
            raise ValueError(message)
        options.warn(message)
    elif not n_tested:
        raise ValueError(f"No gene set has {min_size} or more of the fitted genes. Lower min_size.")
