from typing import Literal

import pandas as pd

from nsf._adata import results
from nsf._adata.common import Data, options


def loadings(
    adata: Data,
    *,
    style: Literal["spde", "lda"] = "spde",
    all_genes: bool = False,
    key: str | None = None,
    table_key: str | None = None,
) -> pd.DataFrame:
    """The loadings of the fitted genes.

    Parameters
    ----------
    adata
        Holds a fit.
    style
        `"spde"`: each gene's values sum to 1, as in `varm`, and say how specific it is. `"lda"`: each factor's values
        sum to 1, and say how abundant each gene is in it. A real-valued model has the same values in both.
    all_genes
        Include the genes that were left out of the fit. Run :func:`~nsf.tl.extend` first.
    key, table_key
        Which fit.

    Returns
    -------
    Fitted genes, or all genes, × factors.

    Examples
    --------
    >>> nsf.get.loadings(fitted, style="lda").sum().round(6).unique().tolist()
    [1.0]
    """
    result = results.read(adata, key, table_key, all_genes=all_genes)
    return pd.DataFrame(result.loadings(style), result.gene_names, result.table.index)


def top_genes(
    adata: Data,
    n_genes: int = 5,
    *,
    rank_by: Literal["evidence", "loading"] = "evidence",
    all_genes: bool = False,
    gene_symbols: str | None = None,
    key: str | None = None,
    table_key: str | None = None,
) -> pd.DataFrame:
    """The genes that mark each factor.

    Parameters
    ----------
    adata
        Holds a fit.
    n_genes
        How many for each factor.
    rank_by
        `"evidence"` weighs how specific a gene is to the factor by how many counts show it, so that a gene with five
        counts does not lead. `"loading"` is the paper's order: by SPDE-style loading alone. A real-valued model is
        always ranked by loading.
    all_genes
        Also rank the genes that were left out of the fit. Run :func:`~nsf.tl.extend` first.
    gene_symbols
        A column of `var` with the names to show.
    key, table_key
        Which fit.

    Returns
    -------
    Ranks × factors, with gene names.

    Examples
    --------
    >>> nsf.get.top_genes(fitted, n_genes=3).shape
    (3, 7)
    """
    result = results.read(adata, key, table_key, all_genes=all_genes)
    names = result.top_names(n_genes, rank_by, gene_symbols)
    return pd.DataFrame(names, pd.RangeIndex(1, len(names) + 1, name="rank"), result.table.index)


def batch_effects(adata: Data, *, key: str | None = None, table_key: str | None = None) -> pd.DataFrame:
    """What each batch multiplies each fitted gene by.

    In a real-valued model this is the exponential of what the batch adds to the gene's mean.

    Parameters
    ----------
    adata
        Holds a fit that was made with `batch_key`.
    key, table_key
        Which fit.

    Returns
    -------
    Fitted genes × batches.

    Examples
    --------
    >>> adata.obs["day"] = ["a", "b"] * (adata.n_obs // 2)
    >>> nsf.tl.nsfh(adata, 7, batch_key="day")
    >>> list(nsf.get.batch_effects(adata).columns)
    ['a', 'b']
    """
    result = results.read(adata, key, table_key)
    if result.params["batch_key"] is None:
        raise options.MissingKeyError(f"The fit {result.key!r} has no batch effects. Fit with `batch_key`.")
    return pd.DataFrame(result.fit.batch_effects.T[result.genes], result.gene_names, pd.Index(result.batches.names))
