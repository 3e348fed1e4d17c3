import numpy as np
import pandas as pd

from nsf._adata import results
from nsf._adata.common import Data, tables
from nsf._adata.inputs import reference as reader
from nsf._adata.inputs.reference import ReferenceData
from nsf._core.runtime import threads
from nsf._core.runtime.isolation import undisturbed


def annotate(
    adata: Data,
    reference: ReferenceData,
    cell_type_key: str = "cell_type",
    *,
    min_cells: int = 10,
    reference_layer: str | None = None,
    check_values: bool = True,
    key: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Name each factor after the cell type of a reference that holds its counts, or say `"no match"`.

    A factor has no match if no type has the genes that stand out where it is high. Several factors can get one name:
    they are states of that type, or places where it is. The fit itself does not change.

    Parameters
    ----------
    adata
        Holds a nonnegative fit.
    reference, cell_type_key, min_cells, reference_layer, check_values
        As in :func:`~nsf.tl.deconvolve`.
    key, table_key
        Which fit.
    n_jobs
        How many cores to use; by default all.

    Returns
    -------
    One row for each factor. Its `cell_type` is `"no match"` if the `score` is under 0.28; at 1, the markers stand out
    in some type as much as they do on the slide. `best` and `second` are the leading types, each with a rough share of
    the factor's counts. Writes `cell_type` to `uns[key]["factors"]`, for :func:`~nsf.get.summary` and the plots.

    Examples
    --------
    >>> profiles = pd.DataFrame(fitted.varm["true_loadings"], fitted.var_names, list("ABCDEFG"))
    >>> list(nsf.tl.annotate(fitted, profiles).columns)
    ['cell_type', 'score', 'best', 'share', 'second', 'second_share']
    """
    with undisturbed():
        from nsf._core.reference import matching, naming
        from nsf._core.runtime.jit import announcing_compilation

    result = results.read(adata, key, table_key)
    if not result.fit.nonnegative:
        raise ValueError("A real-valued factor has two ends, so it is no cell type. Annotate a fit of tl.nsfh.")
    known = reader.read(reference, result.adata, cell_type_key, reference_layer, min_cells, check_values=check_values)
    is_used = result.expressed & np.isin(result.columns, known.columns)
    atlas = known.on(result.columns[is_used])
    known.check_genes(atlas.sums.sum(1), "the fitted genes", "Fit the genes that are shared.")
    known.warn_of_twins(atlas)

    with threads.using(n_jobs), announcing_compilation():
        found = naming.name(atlas.states, result.factors(), result.genes[is_used], result.model.depths[result.rows])
    (best, second), (share, second_share) = known.names.to_numpy()[found.ranking.T[:2]], found.shares.T[:2]
    names = np.where(found.scores >= matching.LEAST_SCORE, best, "no match")
    columns = {"score": found.scores, "best": best, "share": share, "second": second, "second_share": second_share}
    entry = result.entry | {"factors": result.table.assign(cell_type=names)}
    tables.writable(result.adata, copy=False).uns[result.key] = entry
    return pd.DataFrame({"cell_type": names} | columns, result.table.index)
