import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from nsf._adata import results
from nsf._adata.common import options, tables
from nsf._adata.common.options import Columns
from nsf._adata.common.tables import Data
from nsf._adata.results import keys
from nsf._core.runtime import threads
from nsf._core.runtime.isolation import undisturbed


def spatial_genes(
    adata: Data,
    *,
    layer: str | None = None,
    check_values: bool = True,
    size_factors: str | ArrayLike | None = "auto",
    spatial_key: Columns | None = None,
    library_key: Columns | None = None,
    batch_key: Columns | None = None,
    key: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Score every gene by whether it has a spatial pattern at all.

    The score is the share of the gene's Poisson deviance that is explained by predicting each spot from the gene's
    counts at its neighbors. A gain that chance could give is discounted, so a flat or scattered gene scores about 0.
    Differences between sections or batches are no pattern, and neither is one that only follows the size factors.

    The factors play no part: a pattern that none of them has still scores, and no fit is needed. If there is one, it
    supplies the counts, size factors, coordinates, sections and batches that are not named here.

    Parameters
    ----------
    adata
        Raw counts with coordinates.
    layer, check_values, size_factors, spatial_key, library_key, batch_key
        As in :func:`~nsf.tl.nsfh`. By default those of the fit, if there is one. With `layer` or
        `check_values=False` the counts may be any others, so they get size factors of their own.
    key, table_key
        Which fit. Without any, `key` only names the column, and is `"nsfh"` by default.
    n_jobs
        How many cores to use; by default all.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    The copy if `copy`, else `None`. Writes `var["nsfh_spatial_deviance"]`, with the fit's key for `nsfh`: from 0 to 1,
    and above 0.01 for a pattern. Counting noise is part of the deviance, and a gene that is seen in under ten
    observations scores about 0. Antibodies and control probes that were not fitted are NaN.

    Examples
    --------
    >>> adata.X[:, 0] = adata.X[:, 0].mean().round()
    >>> nsf.tl.spatial_genes(adata)
    >>> (adata.var["nsfh_spatial_deviance"].iloc[:3] > 0.01).tolist()
    [False, True, True]
    """
    table = tables.table(adata, table_key)
    result = results.read(table, key, None) if any(map(keys.is_fit, table.uns.values())) else None
    key = result.key if result is not None else "nsfh" if key is None else key
    keys.check_name(key, "key")
    keys.check_case(table, "var", column := f"{key}_spatial_deviance")
    options.check_jobs(n_jobs)
    tables.check_copy(table, copy=copy)
    with undisturbed():
        from nsf._adata.results import surroundings
        from nsf._core.analysis.spatial_deviance import explained
        from nsf._core.runtime.jit import announcing_compilation

    with threads.using(n_jobs), announcing_compilation():
        source = surroundings.read(
            adata,
            table,
            result,
            layer=layer,
            check_values=check_values,
            size_factors=size_factors,
            spatial_key=spatial_key,
            library_key=library_key,
            batch_key=batch_key,
        )
        found = source.counts
        scores = explained(found.blocks, found.totals.nonzeros_by_gene, source.size_factors, source.locations)
    table = tables.writable(table, copy=copy)
    table.var[column] = np.where(source.ignored, np.nan, scores)
    return table if copy else None
