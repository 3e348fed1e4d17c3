import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import Columns, Data, frames, tables
from nsf._adata.inputs import genes
from nsf._adata.results import columns, keys
from nsf._core.counts import summaries


def size_factors(
    adata: Data,
    *,
    layer: str | None = None,
    check_values: bool = True,
    panel_key: Columns | None = "auto",
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Compute each observation's total over the median total.

    An observation with no counts, or one that is no tissue, gets 0 and stays out of the median and of the models.
    Antibodies, control probes and genes that some panel did not measure are not counted.

    Parameters
    ----------
    adata
        Raw counts.
    layer, check_values, table_key
        Where the counts are, as in :func:`~nsf.tl.nsfh`.
    panel_key
        Which observations share a gene panel, as in :func:`~nsf.tl.nsfh`.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    The copy if `copy`, else `None`. Writes `obs["size_factor"]`. Size factors of another kind that were there are
    kept as `"size_factor_old"`.

    Examples
    --------
    >>> nsf.pp.size_factors(adata)
    >>> round(float(adata.obs["size_factor"].median()), 6)
    1.0
    """
    adata = tables.table(adata, table_key)
    keys.check_case(adata, "obs", "size_factor")
    totals = genes.comparable(adata, layer, panel_key, check_values=check_values).totals.by_observation
    adata = tables.writable(adata, copy=copy)
    if "size_factor" in adata.obs and not _follow(frames.column(adata.obs, "size_factor"), totals):
        columns.keep_old(adata, "obs", "size_factor")
    adata.obs["size_factor"] = summaries.size_factors(totals)
    return adata if copy else None


def _follow(old: pd.Series, totals: np.ndarray) -> bool:
    """Whether size factors say nothing that the totals do not."""
    if not pd.api.types.is_numeric_dtype(old):
        return False
    return old.nunique() == 1 or np.allclose(old.to_numpy(float) * totals.sum(), totals * old.sum())
