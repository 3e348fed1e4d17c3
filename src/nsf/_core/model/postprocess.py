"""The paper's postprocessing. For factors F and loadings W it rescales both so that F Wᵀ keeps its meaning.

SPDE style: F's columns and W's rows sum to one, a soft clustering of the genes.
LDA style: F's rows and W's columns sum to one, a soft clustering of the observations.
Real-valued models have no simplex, and are left as they are.
"""

from typing import Literal

import numpy as np
from scipy.special import rel_entr

from nsf._core.model.fitted import Fit
from nsf._core.model.moments import Moments
from nsf._core.runtime.arrays import indicator

Style = Literal["spde", "lda"]

NEGLIGIBLE_SHARE = 1e-4
"""Of some counts: less than one, for most genes."""
_STRICTNESS = 8  # the power that gives `agreement` its half weight


def depths(fit: Fit, factors: np.ndarray) -> np.ndarray:
    """The counts that some rows of F give at size factor 1, [n, 1]."""
    return (factors @ fit.loadings.sum(0))[:, None]


def factor_scale(
    fit: Fit, factor_totals: np.ndarray, style: Style, depths: np.ndarray | None, columns: int | slice = slice(None)
) -> np.ndarray:
    """What F is multiplied by, given its column sums over all fitted observations or, for LDA style, its `depths`."""
    if not fit.nonnegative:
        return np.ones(1)
    return 1 / factor_totals[columns] if style == "spde" else fit.loadings.sum(0)[columns] / depths


def loadings(fit: Fit, factor_totals: np.ndarray, style: Style) -> np.ndarray:
    """W in a style. A gene with no counts has a row of zeros."""
    if not fit.nonnegative:
        return fit.loadings
    return normalized(fit.loadings * factor_totals, axis=1) if style == "spde" else normalized(fit.loadings, axis=0)


def without_traces(weights: np.ndarray, factor_totals: np.ndarray) -> np.ndarray:
    """Nonnegative W, less the negligible parts of each gene. Multiplicative updates never reach zero themselves."""
    return np.where(normalized(weights * factor_totals, axis=1) < NEGLIGIBLE_SHARE, 0, weights)


def spatial_importance(fit: Fit, simplex_rows: np.ndarray, spatial_shares: np.ndarray | None = None) -> np.ndarray:
    """γ from SPDE-style loadings, or ρ from LDA-style factors: the weight on the spatial factors or shares."""
    if not fit.nonnegative:
        return np.full(len(simplex_rows), float(fit.n_spatial > 0))
    weights = np.arange(simplex_rows.shape[1]) < fit.n_spatial if spatial_shares is None else spatial_shares
    return np.minimum((simplex_rows * (weights * ~fit.is_background)).sum(1), 1)


def gene_evidence(specificity: np.ndarray, gene_totals: np.ndarray) -> np.ndarray:
    """How surely each gene belongs to each factor, from SPDE-style loadings [J, L] and the genes' counts.

    It is the log likelihood ratio of the factor's share of the gene's counts against its share of all counts. Where
    the first is the smaller, it is their difference.
    """
    usual = np.clip(gene_totals @ specificity / gene_totals.sum(), 1e-12, 1 - 1e-12)
    ratio = gene_totals[:, None] * (rel_entr(specificity, usual) + rel_entr(np.maximum(1 - specificity, 0), 1 - usual))
    return np.where(specificity > usual, ratio, specificity - usual)


def agreement(gene_rates: np.ndarray, factor_rates: np.ndarray) -> np.ndarray:
    """The weight [J, L] of a gene's evidence, from the rates of genes [B, J] and factors [B, L] in each batch.

    A gene is no marker of a factor if it abounds in a batch that lacks the factor. The weight is 1 where the two rise
    and fall together, and a half at a cosine of 0.92: technical effects alone leave more than that.
    """
    genes, factors = (rates / (np.linalg.norm(rates, axis=0) + 1e-300) for rates in (gene_rates, factor_rates))
    return (genes.T @ factors) ** _STRICTNESS


def shares(fit: Fit, moments: Moments) -> np.ndarray:
    """Each factor's share of the fitted counts or, in a real-valued model, of the explained variance."""
    if fit.nonnegative:
        return normalized(moments.weighted_totals * fit.loadings.sum(0), axis=0)
    return normalized(moments.variance * (fit.loadings**2).sum(0), axis=0)


def match(
    left: np.ndarray, right: np.ndarray, samples: np.ndarray | None = None, *, signed: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """For each column on the left, its partner on the right and their likeness, in the best one-to-one matching."""
    from scipy.optimize import linear_sum_assignment

    alike = likeness(left, right, samples, signed=signed)
    rows, partners = linear_sum_assignment(alike, maximize=True)
    return partners, alike[rows, partners]


def likeness(left: np.ndarray, right: np.ndarray, samples: np.ndarray | None, *, signed: bool = True) -> np.ndarray:
    """The lower of two correlations: over all rows, where any two factors of one sample do well, and within samples."""
    found = [correlations(left, right)]
    if samples is not None and samples.any():
        members = indicator(samples, int(samples.max()) + 1)
        sizes = np.maximum(members.sum(1), 1)[:, None]
        found.append(correlations(*(values - (members @ values / sizes)[samples] for values in (left, right))))
    return np.min(found if signed else np.abs(found), axis=0)


def correlations(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of each column on the left with each on the right. Zero where one is constant."""

    def standardized(values: np.ndarray) -> np.ndarray:
        centered = values - values.mean(0, dtype=np.float64)
        centered /= np.sqrt(np.einsum("il,il->l", centered, centered)) + 1e-300
        return centered

    first = standardized(left)
    return np.clip(first.T @ (first if right is left else standardized(right)), -1, 1)


def normalized(values: np.ndarray, axis: int) -> np.ndarray:
    """With sums of one along an axis, or of zero."""
    sums = values.sum(axis, keepdims=True)
    return values / np.where(sums > 0, sums, 1)
