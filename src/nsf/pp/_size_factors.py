from anndata import AnnData

from nsf._adata.common import Columns, Data, tables
from nsf._adata.inputs import genes
from nsf._adata.results import keys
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

    An observation with no counts gets 0 and stays out of the median. The models treat it as not measured.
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
    The copy if `copy`, else `None`. Writes `obs["size_factor"]`.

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
    adata.obs["size_factor"] = summaries.size_factors(totals)
    return adata if copy else None
