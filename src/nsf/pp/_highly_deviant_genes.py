import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import Columns, Data, frames, options, tables
from nsf._adata.inputs import genes, pieces
from nsf._adata.results import columns, keys
from nsf._core.counts.variation import Variation


def highly_deviant_genes(
    adata: Data,
    *,
    n_top_genes: int = 2000,
    batch_key: Columns | None = None,
    layer: str | None = None,
    check_values: bool = True,
    panel_key: Columns | None = "auto",
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    r"""Mark the genes that are least like a constant share of each observation's counts.

    With totals :math:`n_i` and the gene's overall share :math:`\pi_j`, the Poisson deviance is
    :math:`2 \sum_i y_{ij} \log(y_{ij} / n_i \pi_j)`. No gene is removed: the models fit the marked ones. Antibodies,
    control probes, genes with no counts and genes that some panel did not measure are never marked.

    Parameters
    ----------
    adata
        Raw counts.
    n_top_genes
        How many genes to mark.
    batch_key
        A column of `obs`, or several, with the patients or runs. Each batch then has its own :math:`\pi_j`, so that no
        gene is marked for differing between them, and genes are ranked by their deviance beyond that of chance.
    layer, check_values, table_key
        Where the counts are, as in :func:`~nsf.tl.nsfh`.
    panel_key
        Which observations share a gene panel, as in :func:`~nsf.tl.nsfh`.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    The copy if `copy`, else `None`. Writes `var["deviance"]` and `var["highly_deviant"]`.

    Examples
    --------
    >>> nsf.pp.highly_deviant_genes(adata, n_top_genes=50)
    >>> int(adata.var["highly_deviant"].sum())
    50
    """
    adata = tables.table(adata, table_key)
    options.check_whole("n_top_genes", n_top_genes, 1)
    for column in (names := ("deviance", "highly_deviant")):
        keys.check_case(adata, "var", column)
    batches = pieces.groups(adata, options.plain(batch_key), "batch_key")
    found = genes.comparable(adata, layer, panel_key, check_values=check_values)
    deviance, marked = genes.most_deviant(Variation.of(found.blocks, found.totals, batches.codes), n_top_genes)
    adata = tables.writable(adata, copy=copy)
    columns.make_room(adata, "var", names)
    if "deviance" in adata.var and _was_edited(frames.loaded(adata.var), marked):
        columns.keep_old(adata, "var", "highly_deviant")
    adata.var["deviance"], adata.var["highly_deviant"] = deviance, marked
    return adata if copy else None


def _was_edited(var: pd.DataFrame, marked: np.ndarray) -> bool:
    """Whether the old mask is neither the new one nor the top of the old deviances."""
    old = var["highly_deviant"].to_numpy(bool)
    return not np.array_equal(old, marked) and var["deviance"][old].min() < var["deviance"][~old].max()
