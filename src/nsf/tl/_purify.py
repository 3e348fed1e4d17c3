from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from nsf._adata import results
from nsf._adata.common import Data, options, tables
from nsf._adata.inputs import features
from nsf._adata.inputs.counts import Counts
from nsf._adata.results import Result, changes, columns, keys
from nsf._core.counts.blocks import Blocks
from nsf._core.model.factors import Factors
from nsf._core.model.postprocess import normalized
from nsf._core.runtime import memory, threads
from nsf._core.runtime.isolation import undisturbed
from nsf.tl._extend import all_loadings

_MARK = "purified"


def purify(
    adata: Data,
    *,
    layer: str | None = None,
    check_values: bool = True,
    key: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Give each cell's own counts: without what its neighbors have spilled into it, and without a background.

    A cell keeps the factors of its lineage, the genes that its lineage makes plenty of, and whatever its neighbors do
    not have. So a gene that it raises beside another kind stays. Each other count is cut to the share of it that the
    cell has made. Spill between cells of one lineage stays too: it cannot be told from what they make. Where the data
    show neither spill nor a background, all counts stay.

    Parameters
    ----------
    adata
        Holds a nonnegative fit with coordinates, and still the counts that it was made from. It may have been subset.
        Genes outside the fit are purified too, by the loadings that :func:`~nsf.tl.extend` gives them.
    layer, check_values, key, table_key, n_jobs, copy
        As in :func:`~nsf.tl.extend`.

    Returns
    -------
    The copy if `copy`, else `None`. Writes these slots, with the fit's key for `nsfh`:

    `layers["nsfh_purified"]`
        A sparse matrix of whole numbers in memory, never above the raw counts. Zero for antibodies and control probes
        that were not fitted, and for what is no tissue.
    `obs["nsfh_foreign_share"]`
        The share of each cell's counts that was removed. NaN where there are no counts.

    Examples
    --------
    >>> nsf.tl.purify(fitted)
    >>> float(fitted.obs["nsfh_foreign_share"].max())
    0.0
    """
    result = results.read(adata, key, table_key)
    adata, key = result.adata, result.key
    if result.spill is None:
        options.tell("The data show neither spill nor a background, so all counts are the cells' own.")
    keys.check_derived(adata, key, _MARK)
    tables.check_copy(adata, copy=copy)
    with undisturbed():
        from nsf._core.runtime.jit import announcing_compilation
        from nsf._core.spill.purifying import own_counts

    with threads.using(n_jobs), announcing_compilation():
        found = changes.unchanged_counts(result, features.not_genes(adata) & ~result.mask_var, layer, check_values)
        if found.source == f"layers/{key}_{_MARK}":
            raise ValueError(f"The fit {key!r} was made from purified counts. Fit the raw counts, and purify those.")
        n_nonzeros = found.totals.nonzeros_by_gene.sum()
        memory.require(16.0 * n_nonzeros, f"Purifying {n_nonzeros:,} nonzero counts", "Purify a subset at a time.")
        if result.spill is None:
            blocks = found.blocks.stream(sp.csr_array.floor)
        else:
            blocks = own_counts(found.blocks, *_on_one_scale(result, found), result.model.size_factors)
        own = sp.vstack([sp.csr_matrix(block, dtype=np.int32) for block in blocks], format="csr")
    own.eliminate_zeros()
    raw = found.totals.by_observation
    foreign = 1 - np.asarray(own.sum(1)).ravel() / np.where(raw > 0, raw, np.nan)

    adata = tables.writable(adata, copy=copy)
    if _MARK not in result.entry:
        for name, slot in keys.derived(key, _MARK).items():
            columns.keep_old(adata, slot, name)
    keys.write_derived(adata, key, _MARK, own, foreign)
    adata.uns[key] = result.entry | {_MARK: True}
    return adata if copy else None


def without_background(result: Result, found: Counts) -> Counts:
    """Those of all columns, less what the fit's background has added."""
    from nsf._core.counts import partition
    from nsf._core.spill import purifying

    if not result.as_fitted.fit.is_background.any():
        return found
    put = partition.place_for(found.blocks)
    blocks = purifying.without_background(found.blocks, *_on_one_scale(result, found))
    parts = [partition.packed(block, put).parts[0] for block in blocks]
    own = Blocks(parts, found.blocks.edges, result.adata.n_vars, streamed=True)
    return replace(found, blocks=own, known_totals=None)


def _on_one_scale(result: Result, found: Counts) -> tuple[Factors, np.ndarray]:
    """The factors, and SPDE-style loadings for all columns."""
    result = result.as_fitted
    factors = Factors(result.fit, result.rows, result.model.loading_totals)
    if "all_totals" in result.entry:
        return factors, results.read(result.adata, result.key, None, all_genes=True).as_fitted.loadings()
    return factors, normalized(all_loadings(result, found) * factors.totals, 1)
