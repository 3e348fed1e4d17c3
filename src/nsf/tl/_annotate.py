import numpy as np
import pandas as pd

from nsf._adata import results
from nsf._adata.common import Data, tables
from nsf._adata.inputs import reference as reader
from nsf._adata.inputs.reference import ReferenceData
from nsf._adata.results import occurrence
from nsf._core.model.postprocess import normalized
from nsf._core.reference import matching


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
) -> pd.DataFrame:
    """Name each factor after the cell type of a reference that has its markers, or say `"no match"`.

    The markers are the genes that stand out where the factor is high. Several factors can get one name: they are
    states of that type, or places where it is. The fit itself does not change.

    Parameters
    ----------
    adata
        Holds a nonnegative fit.
    reference, cell_type_key, min_cells, reference_layer, check_values
        As in :func:`~nsf.tl.deconvolve`.
    key, table_key
        Which fit.

    Returns
    -------
    One row for each factor: its `cell_type`; the `best` type, even if that is no match; its `score`; and the `second`
    type with its `second_score`. At a score of 1 the markers stand out in the type as much as on the slide, and a match
    needs 0.25. Two close scores mean that the factor is in both types. Writes `cell_type` to `uns[key]["factors"]`, for
    :func:`~nsf.get.summary` and the plots.

    Examples
    --------
    >>> profiles = pd.DataFrame(fitted.varm["true_loadings"], fitted.var_names, list("ABCDEFG"))
    >>> list(nsf.tl.annotate(fitted, profiles).columns)
    ['cell_type', 'best', 'score', 'second', 'second_score']
    """
    result = results.read(adata, key, table_key)
    if not result.fit.nonnegative:
        raise ValueError("A real-valued factor has two ends, so it is no cell type. Annotate a fit of tl.nsfh.")
    known = reader.read(reference, result.adata, cell_type_key, reference_layer, min_cells, check_values=check_values)
    is_used = result.expressed & np.isin(result.columns, known.columns)
    atlas = known.on(result.columns[is_used])
    known.check_genes(atlas.sums.sum(1), "the fitted genes", "Fit the genes that are shared.")
    known.warn_of_twins(atlas)

    loadings, depths = result.fit.loadings[result.genes[is_used]], result.model.depths[result.rows]
    company = np.sum(
        result.factors().each(lambda means, run: matching.company(normalized(means * loadings.sum(0), 1), depths[run])),
        axis=0,
    )
    scores = matching.scores(atlas.states(), normalized(loadings, 0), company)
    ranked = np.argsort(-scores, axis=1, kind="stable")[:, :2]
    (best, second), (score, second_score) = known.names.to_numpy()[ranked.T], np.take_along_axis(scores, ranked, 1).T
    names = np.where(score >= matching.LEAST_SCORE, best, "no match")
    columns = {"cell_type": names, "best": best, "score": score, "second": second, "second_score": second_score}
    entry = result.entry | {"factors": occurrence.last(result.table.assign(cell_type=names))}
    tables.writable(result.adata, copy=False).uns[result.key] = entry
    return pd.DataFrame(columns, result.table.index)
