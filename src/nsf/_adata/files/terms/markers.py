"""Gene sets from the rankings of `scanpy.tl.rank_genes_groups`, which list every gene for every group."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.files.terms.gene_sets import normalized
from nsf._core.model.evidence import SIGNIFICANT

_KEY = "rank_genes_groups"
_COLUMNS = ("names", "scores", "pvals_adj")


def as_sets(gene_sets: Any, fitted: Collection[str], most: int) -> Any:
    """Each group's markers, down to the `most`-th that is fitted. What is no such ranking comes back as it is."""
    if (table := _table(gene_sets)) is None:
        return gene_sets
    table = table[table["names"].notna() & (table["scores"] > 0)]
    table = table[table["pvals_adj"] < SIGNIFICANT] if "pvals_adj" in table else table
    if table.empty:
        raise ValueError(f"No gene is up in any group with pvals_adj under {SIGNIFICANT}. Pass gene sets of your own.")
    sets = {}
    for group, rows in table.sort_values("scores", ascending=False, kind="stable").groupby("group", observed=True):
        names = frames.text(rows["names"])
        sets[frames.as_text(group)] = names[np.cumsum([normalized(name) in fitted for name in names]) <= most]
    return sets


def _table(ranking: Any) -> pd.DataFrame | None:
    """As `scanpy.get.rank_genes_groups_df` gives it."""
    if isinstance(ranking, AnnData):
        if _KEY not in ranking.uns:
            raise options.MissingKeyError(
                f"gene_sets has no uns[{_KEY!r}]. Run scanpy.tl.rank_genes_groups on it first."
            )
        ranking = ranking.uns[_KEY]
    if isinstance(ranking, pd.DataFrame):
        return ranking if {"group", "names", "scores"} <= set(ranking.columns) and "target" not in ranking else None
    names = ranking.get("names") if isinstance(ranking, Mapping) else None
    if not (isinstance(names, np.ndarray) and names.dtype.names):
        return None
    return pd.concat(
        pd.DataFrame({name: ranking[name][group] for name in _COLUMNS if name in ranking}).assign(group=group)
        for group in names.dtype.names
    )
