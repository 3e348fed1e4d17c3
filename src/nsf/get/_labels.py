import numpy as np
import pandas as pd

from nsf._adata import results
from nsf._adata.common import Data, options
from nsf._adata.inputs.genes import names_of
from nsf._adata.results import Result, occurrence
from nsf._adata.results import labels as reader
from nsf._adata.results.label_scores import scores
from nsf._adata.results.samples import Samples


def domains(
    adata: Data,
    *,
    n_factors: int = 3,
    n_genes: int = 5,
    all_genes: bool = False,
    gene_symbols: str | None = None,
    key: str | None = None,
    table_key: str | None = None,
) -> pd.DataFrame:
    """The table of the domains from :func:`~nsf.tl.domains`.

    It follows `obs["nsfh_domain"]` as that is now, so domains can be renamed or merged first. The counts are not read.

    Parameters
    ----------
    adata
        Holds a fit, and its domains.
    n_factors, n_genes
        How many factors and genes to list at most.
    all_genes
        Also consider the genes that were left out of the fit. Run :func:`~nsf.tl.extend` first.
    gene_symbols
        A column of `var` with the names to show.
    key, table_key
        Which fit.

    Returns
    -------
    One row for each domain, with `n_obs`, its `share` of the observations, their mean `confidence`, `top_factors` and
    `top_genes`. These two list what is higher there than in the whole tissue, best first. Genes are ranked by their
    fitted counts, with the evidence of :func:`~nsf.get.top_genes`. With several batches, or else sections, the table
    ends with `n_samples`: in how many of them the domain's share is over 2%, or over a fifth of its highest.

    Examples
    --------
    >>> nsf.tl.domains(fitted, 5)
    >>> list(nsf.get.domains(fitted).columns)
    ['n_obs', 'share', 'confidence', 'top_factors', 'top_genes']
    """
    return _table(results.read(adata, key, table_key, all_genes=all_genes), "domains", n_factors, n_genes, gene_symbols)


def cell_types(
    adata: Data,
    *,
    n_factors: int = 3,
    n_genes: int = 5,
    all_genes: bool = False,
    gene_symbols: str | None = None,
    key: str | None = None,
    table_key: str | None = None,
) -> pd.DataFrame:
    """The table of the labels from :func:`~nsf.tl.cell_types` or :func:`~nsf.tl.deconvolve`.

    It follows `obs["nsfh_label"]` as that is now, so labels can be renamed or merged first. The counts are not read.

    Parameters
    ----------
    adata, n_factors, n_genes, all_genes, gene_symbols, key, table_key
        As in :func:`~nsf.get.domains`.

    Returns
    -------
    One row for each label, with the columns of :func:`~nsf.get.domains`. The `top_genes` are its markers, among the
    counts that its cells have made themselves.

    Examples
    --------
    >>> nsf.tl.cell_types(fitted, 3)
    >>> nsf.get.cell_types(fitted).index.tolist()
    ['1', '2', '3']
    """
    return _table(results.read(adata, key, table_key, all_genes=all_genes), "labels", n_factors, n_genes, gene_symbols)


def _table(result: Result, of: reader.Of, n_factors: int, n_genes: int, gene_symbols: str | None) -> pd.DataFrame:
    options.check_whole("n_factors", n_factors, 1)
    options.check_whole("n_genes", n_genes, 1)
    symbols = names_of(result.adata, gene_symbols)[result.columns]
    labels = reader.read(result, of).remove_unused_categories()
    known, result = labels.codes >= 0, reader.made_from(result, of)
    codes, (by_factor, by_gene) = labels.codes[known], scores(result, of, labels.codes)
    n_obs = np.bincount(codes)
    table = {
        "n_obs": n_obs,
        "share": n_obs / n_obs.sum(),
        "confidence": np.bincount(codes, reader.confidence(result, of)[known]) / n_obs,
        "top_factors": _best(result.table.index, by_factor, n_factors),
        "top_genes": _best(symbols, by_gene, n_genes),
    }
    if len(result.samples.names) > 1:
        table["n_samples"] = occurrence.of_domains(Samples(result, result.samples).of_labels(of).to_numpy())
    return pd.DataFrame(table, labels.categories.rename(of[:-1]))


def _best(names: pd.Index, scores: np.ndarray, n: int) -> list[str]:
    if scores.shape[1] == 1:  # the whole tissue differs from itself only by rounding
        return [""]
    ranked = np.argsort(-scores, axis=0, kind="stable")[:n]
    return [", ".join(names[best[column[best] > 0]]) for best, column in zip(ranked.T, scores.T, strict=True)]
