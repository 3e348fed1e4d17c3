import numpy as np
import pandas as pd
from scipy.special import rel_entr

from nsf._adata import results
from nsf._adata.common import Data, options
from nsf._adata.inputs.genes import names_of
from nsf._adata.results import Result, occurrence
from nsf._adata.results import domains as reader
from nsf._adata.results.samples import Samples
from nsf._core.model import postprocess
from nsf._core.runtime.arrays import indicator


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
    result = results.read(adata, key, table_key, all_genes=all_genes)
    options.check_whole("n_factors", n_factors, 1)
    options.check_whole("n_genes", n_genes, 1)
    symbols = names_of(result.adata, gene_symbols)[result.columns]
    labels = reader.read(result).remove_unused_categories()
    known = labels.codes >= 0
    codes, factors = labels.codes[known], result.factors(known)
    n_obs, depths = np.bincount(codes), result.model.size_factors[factors.rows]
    n_batches = len(result.model.batch_names)
    strata, shape = result.model.batches[factors.rows] * len(n_obs) + codes, (n_batches, len(n_obs), -1)
    parts = factors.each(lambda part, run: indicator(strata[run], n_batches * len(n_obs), depths[run]) @ part)
    sums = sum(parts, np.zeros(())).reshape(shape)
    if result.fit.nonnegative:
        by_factor, by_gene = _enriched(result, sums)
    else:
        by_factor, by_gene = _raised(result, sums.sum(0), np.bincount(codes, depths))
    table = {
        "n_obs": n_obs,
        "share": n_obs / n_obs.sum(),
        "confidence": np.bincount(codes, reader.confidence(result)[known]) / n_obs,
        "top_factors": _best(result.table.index, by_factor, n_factors),
        "top_genes": _best(symbols, by_gene, n_genes),
    }
    if len(result.samples.names) > 1:
        table["n_samples"] = occurrence.of_domains(Samples(result, result.samples).of_domains().to_numpy())
    return pd.DataFrame(table, labels.categories.rename("domain"))


def _enriched(result: Result, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scores of the factors [L, K] and genes [J, K], from the factors' sums in each batch and domain [B, K, L]."""
    counts, loadings = sums.sum(0) * result.fit.loadings.sum(0), result.loadings() / result.model.loading_totals
    by_factor = rel_entr(postprocess.normalized(counts, axis=1), counts.sum(0) / counts.sum()).T
    rates = [loadings @ sums.sum(0).T]
    if result.has_effects:  # with them a marker is true of the counts, and without them it is not technical
        rates.append(np.einsum("bj,jl,bkl->jk", result.effects, loadings, sums, optimize=True))
    by_gene = [postprocess.gene_evidence(postprocess.normalized(each, axis=1), result.gene_counts) for each in rates]
    return by_factor, np.min(by_gene, axis=0)


def _raised(result: Result, sums: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for a real-valued model, where they are differences of means."""
    excess = (sums / np.maximum(depths, 1e-300)[:, None] - sums.sum(0) / depths.sum()).T * (depths > 0)
    return excess * np.linalg.norm(result.fit.loadings, axis=0)[:, None], result.loadings() @ excess


def _best(names: pd.Index, scores: np.ndarray, n: int) -> list[str]:
    if scores.shape[1] == 1:  # the whole tissue differs from itself only by rounding
        return [""]
    ranked = np.argsort(-scores, axis=0, kind="stable")[:n]
    return [", ".join(names[best[column[best] > 0]]) for best, column in zip(ranked.T, scores.T, strict=True)]
