"""Gene sets from the rankings of `scanpy.tl.rank_genes_groups`, which list every gene for every group."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.files.terms.gene_sets import normalized
from nsf._adata.inputs import labels, namesakes
from nsf._core.model.evidence import SIGNIFICANT

_KEY = "rank_genes_groups"
_COLUMNS = ("names", "scores", "pvals_adj")
_ONE_RANKING = (
    "gene_sets has one ranking by logreg. Of two groups scanpy keeps only one, and mostly under the other's name. "
    "Run scanpy.tl.rank_genes_groups with method='wilcoxon'."
)


def as_sets(gene_sets: Any, var: Any, symbols: pd.Index, fitted: Collection[str], most: int) -> Any:
    """Each group's markers, down to the `most`-th that is fitted. What is no such ranking comes back as it is.

    The genes of the slide's `var` go by its `symbols`, however the ranking names them.
    """
    if (table := _table(gene_sets)) is None:
        return gene_sets
    table = table.assign(names=_renamed(frames.text(table["names"]), gene_sets, var, symbols))
    table = table[table["names"].notna() & (table["scores"] > 0) & ~labels.are_missing(labels.spelled(table["group"]))]
    table = table[table["pvals_adj"] < SIGNIFICANT] if "pvals_adj" in table else table
    if table.empty:
        raise ValueError(f"No gene is up in any group with pvals_adj under {SIGNIFICANT}. Pass gene sets of your own.")
    sets = {}
    for group, rows in table.sort_values("scores", ascending=False, kind="stable").groupby("group", observed=True):
        names = frames.text(rows["names"])
        sets[frames.as_text(group)] = names[np.cumsum([normalized(name) in fitted for name in names]) <= most]
    return sets


def _renamed(ranked: pd.Index, ranking: Any, var: Any, symbols: pd.Index) -> np.ndarray:
    """As the slide names them, if it has them. None for antibodies and for genes with no name."""
    owners = [ranking.raw, ranking] if isinstance(ranking, AnnData) else []
    tables = (frames.loaded(owner.var) for owner in owners if owner is not None)
    # The genes may have been renamed since they were ranked.
    theirs = next((each for each in tables if ranked.isin(each.index).all()), pd.DataFrame(index=ranked.unique()))
    rows, own = namesakes.match(var, theirs, np.ones(len(theirs))), frames.text(theirs.index)
    names = dict(zip(own[rows[rows >= 0]], symbols[rows >= 0], strict=True))
    names |= dict.fromkeys([*own.delete(namesakes.genes(theirs)), *own[namesakes.are_missing(own)]])
    return np.array([names.get(name, name) for name in ranked], object)


def _table(ranking: Any) -> pd.DataFrame | None:
    """As `scanpy.get.rank_genes_groups_df` gives it."""
    if isinstance(ranking, AnnData):
        if _KEY not in ranking.uns:
            raise options.MissingKeyError(
                f"gene_sets has no uns[{_KEY!r}]. Run scanpy.tl.rank_genes_groups on it first."
            )
        ranking = ranking.uns[_KEY]
    if isinstance(ranking, pd.DataFrame):
        if set(ranking.columns) == {"names", "scores"}:
            raise ValueError(_ONE_RANKING)
        return ranking if {"group", "names", "scores"} <= set(ranking.columns) and "target" not in ranking else None
    names = ranking.get("names") if isinstance(ranking, Mapping) else None
    if not (isinstance(names, np.ndarray) and names.dtype.names):
        return None
    if len(names.dtype.names) == 1 and ranking.get("params", {}).get("method") == "logreg":
        raise ValueError(_ONE_RANKING)
    return pd.concat(
        pd.DataFrame({name: ranking[name][group] for name in _COLUMNS if name in ranking}).assign(group=group)
        for group in names.dtype.names
    )
