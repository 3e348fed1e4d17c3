from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata import results
from nsf._adata.common import Data, frames, options, tables
from nsf._adata.files.terms import gene_sets
from nsf._adata.files.terms.gene_sets import GeneSets
from nsf._adata.files.terms.markers import as_sets
from nsf._adata.inputs import reference as reader
from nsf._adata.inputs.genes import names_of
from nsf._adata.inputs.reference import ReferenceData
from nsf._adata.results import Result, label_scores, labels
from nsf._adata.results.names import NO_MATCH
from nsf._core.runtime import threads
from nsf._core.runtime.isolation import undisturbed

_RANKED_MARKERS = 30  # of each group of scanpy's


def annotate(
    adata: Data,
    reference: ReferenceData | None = None,
    cell_type_key: str = "cell_type",
    *,
    markers: GeneSets | AnnData | None = None,
    of: Literal["factors", "domains", "labels"] = "factors",
    gene_symbols: str | None = None,
    min_cells: int = 10,
    reference_layer: str | None = None,
    check_values: bool = True,
    key: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Propose a cell type for each factor, from a reference or from lists of markers, or say `"no match"`.

    With a reference, it is the type that holds the factor's counts, if any has the genes that stand out where the
    factor is high. With markers, it is the list that its top genes suit best, if they are in it more often than chance
    allows, or most of a short list leads. Several factors can get one type: they are states of it, or places where it
    is. The fit does not change. To adopt the names, and merge equal ones, pass the table to :func:`~nsf.tl.rename`.

    Parameters
    ----------
    adata
        Holds a nonnegative fit.
    reference, cell_type_key, min_cells, reference_layer, check_values
        As in :func:`~nsf.tl.deconvolve`.
    markers
        In place of a reference: cell types with their genes, in any form that :func:`~nsf.tl.enrich` takes.
    of
        With markers, the domains or the labels can be named too.
    gene_symbols
        A column of `var` with the markers' symbols, if `var_names` holds IDs.
    key, table_key
        Which fit.
    n_jobs
        How many cores to use; by default all.

    Returns
    -------
    One row for each factor, domain or label, with its `cell_type`, a `score`, and the `best` and `second` types. Of
    factors, `cell_type` is also written to `uns[key]["factors"]`, for :func:`~nsf.get.summary` and the plots.

    With a reference there is no match if the `score` is under 0.28; at 1, the markers stand out in some type as much as
    they do on the slide. `share` and `second_share` are rough shares of the factor's counts. With markers, `score` and
    `second_score` are correlations of a list with the genes' evidence, and `genes` has the best list's top genes.

    Examples
    --------
    >>> profiles = pd.DataFrame(fitted.varm["true_loadings"], fitted.var_names, list("ABCDEFG"))
    >>> list(nsf.tl.annotate(fitted, profiles).columns)
    ['cell_type', 'score', 'best', 'share', 'second', 'second_share']
    >>> lists = {"mine": nsf.get.top_genes(fitted, 3)["nsfh_2"]}
    >>> nsf.tl.annotate(fitted, markers=lists)["cell_type"].head(2).tolist()
    ['no match', 'mine']
    """
    options.check_choice("of", of, ("factors", "domains", "labels") if reference is None else ("factors",))
    if (reference is None) == (markers is None):
        raise ValueError("Give either a `reference` of labelled cells, or `markers` such as {'T': ['CD3E', 'TRAC']}.")
    result = results.read(adata, key, table_key)
    if not result.fit.nonnegative:
        raise ValueError("A real-valued factor has two ends, so it is no cell type. Annotate a fit of tl.nsfh.")
    with threads.using(n_jobs):
        if markers is not None:
            table = _by_markers(result, of, markers, gene_symbols)
        else:
            known = reader.read(
                reference, result.adata, cell_type_key, reference_layer, min_cells, check_values=check_values
            )
            table = _by_reference(result, known)
    if of == "factors":
        stored = result.entry["factors"].assign(cell_type=table["cell_type"].to_numpy()[result.members.argmax(1)])
        tables.writable(result.adata, copy=False).uns[result.key] = result.entry | {"factors": stored}
    return table


def _by_reference(result: Result, known: reader.Known) -> pd.DataFrame:
    with undisturbed():
        from nsf._core.reference import matching, naming
        from nsf._core.runtime.jit import announcing_compilation

    is_used = result.expressed & np.isin(result.columns, known.columns)
    atlas = known.on(result.columns[is_used])
    known.check_genes(atlas.sums.sum(1), "the fitted genes", "Fit the genes that are shared.")
    known.warn_of_twins(atlas)
    with announcing_compilation():
        found = naming.name(atlas.states, result.factors(), result.genes[is_used], result.model.depths[result.rows])
    (best, second), (share, second_share) = known.names.to_numpy()[found.ranking.T[:2]], found.shares.T[:2]
    names = np.where(found.scores >= matching.LEAST_SCORE, best, NO_MATCH)
    columns = {"score": found.scores, "best": best, "share": share, "second": second, "second_share": second_share}
    return pd.DataFrame({"cell_type": names} | columns, result.table.index)


def _by_markers(
    result: Result, of: Literal["factors"] | labels.Of, markers: GeneSets | AnnData, gene_symbols: str | None
) -> pd.DataFrame:
    with undisturbed():
        from nsf._core.analysis.terms.marker_lists import match

    if of == "factors":
        index, evidence = result.table.index, result.evidence() * ~result.fit.is_background
    else:
        groups = labels.read(result, of).remove_unused_categories()
        index = frames.text(groups.categories).rename(of[:-1])
        evidence = label_scores.scores(labels.made_from(result, of), of, groups.codes)[1]
    all_names = names_of(result.adata, gene_symbols)
    names = all_names[result.columns[result.expressed]]
    symbols = names.map(gene_sets.normalized)
    try:
        sets = gene_sets.read(as_sets(markers, result.adata.var, all_names, set(symbols), _RANKED_MARKERS))
    except (ValueError, TypeError) as error:
        raise ValueError(f"`markers` is read as tl.enrich reads its gene_sets: {error}") from error
    if not (kept := {term: genes for term, genes in sets.items() if not genes.isdisjoint(symbols)}):
        raise ValueError(
            f"No marker ({options.listing(sorted(set().union(*sets.values())), 3)}) is among the fitted genes "
            f"({options.listing(names, 3)}). If those are IDs, name a column of symbols with `gene_symbols`."
        )
    members = np.column_stack([symbols.isin(genes) for genes in kept.values()])
    scores, holds, top = match(evidence[result.expressed], members, np.array([len(genes) for genes in kept.values()]))
    rows = []
    for own, is_held, genes in zip(scores, holds, top.T, strict=True):
        ranked = np.lexsort((-own, ~is_held))
        best, second = [*np.array(list(kept), object)[ranked], ""][:2]
        score, second_score = [*own[ranked], np.nan][:2]
        hits = ", ".join(names[genes[(genes >= 0) & members[genes, ranked[0]]]])
        rows.append((best if is_held.any() else NO_MATCH, score, best, hits, second, second_score))
    return pd.DataFrame(rows, index, ["cell_type", "score", "best", "genes", "second", "second_score"])
