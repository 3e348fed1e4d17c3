from typing import Literal

import numpy as np
import pandas as pd

from nsf._adata import results
from nsf._adata.common import Data, options
from nsf._adata.results import occurrence
from nsf._core.model.evidence import SIGNIFICANT


def summary(
    adata: Data,
    *,
    n_genes: int = 5,
    n_terms: int = 2,
    rank_by: Literal["evidence", "loading"] = "evidence",
    all_genes: bool = False,
    gene_symbols: str | None = None,
    key: str | None = None,
    table_key: str | None = None,
) -> pd.DataFrame:
    """The paper's table of factors.

    Parameters
    ----------
    adata
        Holds a fit.
    n_genes, n_terms
        How many top genes and terms to list.
    rank_by, all_genes
        As in :func:`~nsf.get.top_genes`.
    gene_symbols
        A column of `var` with the names to show.
    key, table_key
        Which fit.

    Returns
    -------
    One row for each factor, with `kind`, `share`, `morans_i`, `length_scale`, `spatial_share` and `top_genes`. After
    `"auto"` or :func:`~nsf.tl.stability` also `stability`, after :func:`~nsf.tl.annotate` the `cell_type`, and after
    :func:`~nsf.tl.enrich` the `top_terms` with `padj` below 0.05. `flags` says whether a factor
    :ref:`looks technical <flags>`, and `flag_reasons` why. After :func:`~nsf.tl.rename` it has `fitted_as`, and after
    :func:`~nsf.tl.set_aside` `set_aside`. A fit of several sections or batches ends with `n_samples` and `shared`. The
    kind is `"spatial"`, `"nonspatial"` or `"background"`.

    Examples
    --------
    >>> nsf.get.summary(fitted)["kind"].value_counts().to_dict()
    {'spatial': 4, 'nonspatial': 3}
    """
    result = results.read(adata, key, table_key, all_genes=all_genes)
    options.check_whole("n_terms", n_terms, 1)
    table = result.table.drop(columns=["spatial", "amplitude", "grown", "lineage", "background"], errors="ignore")
    roles = np.where(result.table["spatial"], "spatial", "nonspatial")
    table.insert(0, "kind", np.where(result.fit.is_background, "background", roles))
    genes = result.top_names(n_genes, rank_by, gene_symbols)
    table["top_genes"] = [", ".join(of_factor) for of_factor in genes.T]
    if (terms := result.entry.get("enrichment")) is not None:
        terms = terms[terms["padj"] < SIGNIFICANT]
        table["top_terms"] = ["; ".join(terms.loc[terms["factor"] == f, "term"].iloc[:n_terms]) for f in table.index]
    return table[sorted(table.columns, key=lambda name: name in occurrence.COLUMNS)]


def spill(adata: Data, *, key: str | None = None, table_key: str | None = None) -> pd.DataFrame:
    """How much spills from cell to cell in each section, and how far.

    Parameters
    ----------
    adata
        Holds a nonnegative fit with coordinates.
    key, table_key
        Which fit.

    Returns
    -------
    One row for each section of the fit. `rate` is the share of the counts that come from neighbors, also from those of
    the same lineage, which :func:`~nsf.tl.purify` leaves. It is 0 where the data show no spill. `distance` is from how
    far they come on average, from center to center and in the unit of the coordinates.

    Examples
    --------
    >>> nsf.get.spill(fitted)["rate"].tolist()
    [0.0]
    """
    found = (result := results.read(adata, key, table_key)).spill
    rates, distances = (0.0, np.nan) if found is None else (found.rates, found.distances)
    return pd.DataFrame({"rate": rates, "distance": distances}, pd.Index(result.sections.names, name="section"))


def diagnostics(adata: Data, *, key: str | None = None, table_key: str | None = None) -> pd.DataFrame:
    """What a fit has to say about itself: how it went, what was left out, and what was guessed.

    The messages and warnings of a fit are made from these rows. :ref:`diagnostics` lists the checks.

    Parameters
    ----------
    adata
        Holds a fit.
    key, table_key
        Which fit.

    Returns
    -------
    One row for each finding, in the order in which they came: its `check`, its `kind`, its `level`, the number `n` of
    things that it is about, the `finding` in words, and any `advice`.

    Examples
    --------
    >>> nsf.get.diagnostics(fitted)[["check", "kind", "level"]].to_numpy().tolist()
    [['converged', 'fit', 'silent']]
    """
    table = results.read(adata, key, table_key).entry["diagnostics"]
    return table.astype(dict.fromkeys(table.columns.drop("n"), str)).reset_index(drop=True)
