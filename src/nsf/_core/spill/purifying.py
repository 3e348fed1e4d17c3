"""The counts that the cells have made themselves."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import Blocks, as_csr, from_block, with_values
from nsf._core.model.factors import Factors
from nsf._core.model.fitted import Fit
from nsf._core.runtime.arrays import indicator
from nsf._core.runtime.jit import compiled

_MARGIN = 0.2  # a share so near to 0 or 1 is taken for it: every factor has a trace in every cell, and of most genes
_PLENTY = 0.3  # of a gene's counts in the cells that make most of it: spill is a lesser part of so many


def own_counts(
    counts: Blocks, factors: Factors, loadings: np.ndarray, size_factors: np.ndarray
) -> Iterator[sp.csr_array]:
    """Block by block. The `loadings` [J, L] are in SPDE style, and the `size_factors` of all the fit's observations."""
    fit, totals = factors.fit, factors.totals
    is_plenty = _plenty(fit, loadings / totals, size_factors)

    def parts_at(run: slice) -> tuple[np.ndarray, np.ndarray]:
        whole, own = fit.factors_at(factors.rows[run]), fit.own_at(factors.rows[run])
        return _scaled([whole, own, whole * ~fit.is_background], totals), _lineages(fit, own)

    return counts.stream(_purified, parts_at, loadings=loadings, is_plenty=is_plenty, margin=_MARGIN)


def without_background(counts: Blocks, factors: Factors, loadings: np.ndarray) -> Iterator[sp.csr_array]:
    """As `own_counts`, with the spill left in. There is no margin, which would add a pattern of its own."""

    def parts_at(run: slice) -> tuple[np.ndarray, np.ndarray]:
        whole = factors.fit.factors_at(factors.rows[run])
        return _scaled([whole, whole * ~factors.fit.is_background], factors.totals), np.zeros(len(whole), int)

    return counts.stream(_purified, parts_at, loadings=loadings, is_plenty=np.zeros((1, len(loadings)), bool), margin=0)


def _lineages(fit: Fit, own: np.ndarray) -> np.ndarray:
    """For each cell, that of which it has made most."""
    assert fit.spill is not None
    members = fit.spill.lineages[:, None] == np.arange(fit.spill.lineages.max() + 1)
    return (own @ (members * fit.loadings.sum(0)[:, None])).argmax(1)


def _plenty(fit: Fit, loadings: np.ndarray, size_factors: np.ndarray) -> np.ndarray:
    """Whether each lineage makes plenty of each gene, [G, J]. A cell that raises such a gene must not lose it."""
    assert fit.spill is not None
    rows, n_lineages = np.flatnonzero(size_factors), fit.spill.lineages.max() + 1

    def sums(own: np.ndarray, run: slice) -> np.ndarray:
        activity = own * size_factors[rows[run], None]
        return indicator(_lineages(fit, own), n_lineages) @ np.column_stack([activity, np.ones(len(own))])

    activity, n_cells = np.hsplit(sum(Factors(fit, rows, np.ones(0), own=True).each(sums), np.zeros(())), [-1])
    means = activity / np.maximum(n_cells, 1) @ loadings.T
    return means > _PLENTY * means.max(0)


def _scaled(parts: list[np.ndarray], totals: np.ndarray) -> np.ndarray:
    """To the scale of the loadings, [n, parts, L]. Only ratios within a row matter, so float32 gets them near 1."""
    stacked = np.stack(parts, 1) / totals
    return (stacked / stacked[:, :1].sum(2, keepdims=True)).astype(np.float32)


def _purified(
    block: sp.csr_array,
    cells: tuple[np.ndarray, np.ndarray],
    loadings: np.ndarray,
    is_plenty: np.ndarray,
    margin: float,
) -> sp.csr_array:
    """Each count times its share that is the cell's own, as a whole number that is not above the count."""
    (narrow,) = from_block(block).parts  # in the types that the loop is compiled for
    shares = _own_shares(narrow.indptr, narrow.indices, *cells, np.ascontiguousarray(loadings, np.float32), is_plenty)
    own = block.data * np.clip((shares.astype(np.float64) - margin) / (1 - 2 * margin), 0, 1)
    # The share's last digits stand in for a coin, so that sums are right however the rows are cut or subset.
    return as_csr(with_values(block, np.floor(np.minimum(own + shares * 4096 % 1, block.data))))


@compiled
def _own_shares(
    indptr: np.ndarray,
    indices: np.ndarray,
    parts: np.ndarray,
    lineages: np.ndarray,
    loadings: np.ndarray,
    is_plenty: np.ndarray,
) -> np.ndarray:
    """A cell's `parts` are all its factors, its own, and those that count for a gene that it makes plenty of."""
    shares = np.empty(len(indices), np.float32)
    for i in range(len(parts)):
        for at in range(indptr[i], indptr[i + 1]):
            gene, whole, own = np.uintp(indices[at]), np.float32(0), np.float32(0)
            part = 1 + is_plenty[lineages[i], gene]
            for k in range(loadings.shape[1]):
                whole += parts[i, 0, k] * loadings[gene, k]
                own += parts[i, part, k] * loadings[gene, k]
            shares[at] = own / whole if whole > 0 else 1
    return shares
