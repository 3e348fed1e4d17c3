"""How surely each factor and each gene marks each domain or label. The counts are not read."""

import numpy as np
from scipy.special import rel_entr

from nsf._adata.results import labels as reader
from nsf._adata.results.result import Result
from nsf._core.model.postprocess import gene_evidence, normalized


def scores(result: Result, of: reader.Of, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the factors [L, K] and the genes [J, K], given each observation's code. Above 0 they are higher there."""
    known, n_labels, n_batches = codes >= 0, int(codes.max()) + 1, len(result.model.batch_names)
    factors = result.factors(known, own=of == "labels")
    strata, depths = result.model.batches[factors.rows] * n_labels + codes[known], result.size_factors[known]
    sums = factors.activity(strata, n_batches * n_labels, depths).reshape(n_batches, n_labels, -1)
    sums = sums * ~result.fit.is_background
    if result.fit.nonnegative:
        return _enriched(result, sums)
    return _raised(result, sums.sum(0), np.bincount(codes[known], depths))


def _enriched(result: Result, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the factors' sums in each batch and label, [B, K, L]."""
    counts, specificity = sums.sum(0) * result.fit.loadings.sum(0), result.loadings()
    by_factor = rel_entr(normalized(counts, axis=1), counts.sum(0) / counts.sum()).T
    loadings = specificity / result.model.loading_totals
    rates = [loadings @ sums.sum(0).T]
    if result.has_effects:  # with them a marker is true of the counts, and without them it is not technical
        rates.append(np.einsum("bj,jl,bkl->jk", result.effects, loadings, sums, optimize=True))
    gene_counts = result.gene_counts * specificity.sum(1)  # without those of factors that are set aside
    return by_factor, np.min([gene_evidence(normalized(each, axis=1), gene_counts) for each in rates], axis=0)


def _raised(result: Result, sums: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for a real-valued model, where they are differences of means."""
    excess = (sums / np.maximum(depths, 1e-300)[:, None] - sums.sum(0) / depths.sum()).T * (depths > 0)
    return excess * np.linalg.norm(result.fit.loadings, axis=0)[:, None], result.loadings() @ excess
