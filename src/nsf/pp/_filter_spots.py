import numpy as np
from anndata import AnnData

from nsf._adata.common import Data, tables
from nsf._adata.inputs import counts, features, matrices, outside
from nsf._adata.inputs.genes import names_of
from nsf._core.counts import summaries

_ENSEMBL = r"(?:^|_)ENS[A-Z]*\d"


def filter_spots(
    adata: Data,
    *,
    min_counts: float = 100,
    max_mito: float = 0.2,
    keep_off_tissue: bool = False,
    gene_symbols: str | None = None,
    layer: str | None = None,
    check_values: bool = True,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Remove observations with few counts or many mitochondrial ones, and spots off the tissue.

    Antibodies and control probes are not counted. A spot is off the tissue if `obs["in_tissue"]` is 0.

    Parameters
    ----------
    adata
        Raw counts.
    min_counts
        The lowest total that is kept.
    max_mito
        The highest share of mitochondrial counts that is kept, from 0 to 1. Their genes start with "MT-" or "mt-".
    keep_off_tissue
        Judge the spots off the tissue by their counts, like the others. Fits leave them out all the same.
    gene_symbols
        A column of `var` with the symbols. By default any that has them will do.
    layer, check_values, table_key
        Where the counts are, as in :func:`~nsf.tl.nsfh`.
    copy
        Return a filtered copy instead of changing `adata`.

    Returns
    -------
    The copy if `copy`, else `None`. No slot is written.

    Examples
    --------
    >>> nsf.pp.filter_spots(adata, min_counts=100, max_mito=0.2)
    """
    adata = tables.table(adata, table_key)
    if not 0 <= max_mito <= 1:
        raise ValueError(f"max_mito is a share from 0 to 1, not {max_mito!r}. For 20%, pass 0.2.")
    if adata.isbacked and not copy:
        raise ValueError("A backed file cannot be filtered in place. Pass copy=True, or use adata.to_memory().")
    mitochondrial = _mitochondrial(adata, gene_symbols) if max_mito < 1 else np.empty(0, int)
    every_row = np.zeros(adata.n_obs, bool)
    found = counts.find(adata, layer, check_values=check_values, ignored=features.not_genes(adata), left_out=every_row)
    totals = found.totals.by_observation
    keep = (totals >= min_counts) & (keep_off_tissue | ~outside.off_tissue(adata))
    if len(mitochondrial):
        in_mitochondria = summaries.totals(found.blocks.select(columns=mitochondrial)).by_observation
        keep &= in_mitochondria / np.where(totals > 0, totals, 1) <= max_mito
    if not keep.any():
        raise ValueError(
            f"No observation passes min_counts={min_counts} and max_mito={max_mito}; the median total is "
            f"{np.median(totals):g}. Loosen them."
        )
    if copy:
        return tables.writable(adata[keep], copy=True)
    tables.become(adata, adata[keep].copy())
    return None


def _mitochondrial(adata: AnnData, gene_symbols: str | None) -> np.ndarray:
    """Their columns, by whichever names of the genes are symbols."""
    names = [names_of(adata, gene_symbols)]
    if gene_symbols is None:
        names += matrices.identifiers(adata.var)
        if all(each.str.contains(_ENSEMBL).mean() > 0.5 for each in names):
            raise ValueError(
                "The genes have only Ensembl IDs, which do not tell the mitochondrial ones. Put their symbols in a "
                "column of adata.var and name it with `gene_symbols`, or pass max_mito=1 to do without that filter."
            )
    return np.flatnonzero(np.any([each.str.contains(features.MITOCHONDRIAL, case=False) for each in names], axis=0))
