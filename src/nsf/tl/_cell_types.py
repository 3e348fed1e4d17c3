from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata import results
from nsf._adata.common import Data, options, tables
from nsf._adata.results import Result, columns, labels
from nsf._adata.results.cell_types import ENTRY
from nsf._core.model.sampling import SMALL, evenly
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import ranks
from nsf._core.runtime.isolation import undisturbed

MOST_TYPES = 200  # the work grows with the square of the number
_RARE = 0.01  # of the counts: on a small section the search finds such factors, which on a slide are grown


def cell_types(
    adata: Data,
    n_types: int | Literal["auto"] | None = None,
    *,
    key: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Label the cells by what they have made themselves, with no reference.

    Cells with the same factors in the same proportions get one label. Their neighbors' spill, a background and factors
    that are set aside take no part, and a factor that was grown for rare cells gives them a label of their own. All
    sections of a fit share the labels. The counts are not read. :func:`~nsf.get.cell_types` has each label's size and
    markers.

    Parameters
    ----------
    adata
        Holds a nonnegative fit of single cells.
    n_types
        How many. By default, or with `"auto"`, the data choose, and the number is logged.
    key, table_key
        Which fit.
    n_jobs
        Cores to use; by default all. The result does not depend on it.
    copy
        Return a copy, and leave `adata` as it is.

    Returns
    -------
    `None`, or the copy. Writes `obs["nsfh_label"]`, a categorical from `"1"` (the largest) on, and
    `obs["nsfh_label_confidence"]`: that label's probability among those that were found. Both are missing where there
    are no counts. The names start with the fit's key.

    Examples
    --------
    >>> nsf.tl.cell_types(fitted, 3)
    >>> list(fitted.obs["nsfh_label"].cat.categories)
    ['1', '2', '3']
    """
    result = results.read(adata, key, table_key).kept
    asked = None if n_types is None or n_types == "auto" else n_types
    if not result.fit.nonnegative:
        raise ValueError(f"The fit {result.key!r} is real-valued, so it cannot tell what a cell makes. Use tl.nsfh.")
    if result.params.get("deconvolved"):
        raise ValueError(
            f"A deconvolution has its reference's labels, in obs['{result.key}_label']. For labels without one, fit "
            "with tl.nsfh, and pass key='nsfh'."
        )
    columns.check_labels(result.adata, result.key, ENTRY)
    tables.check_copy(result.adata, copy=copy)
    measured = (result.size_factors > 0) & (result.model.depths[result.rows] > 0)
    if not measured.any():
        raise ValueError("None of these observations has counts, so they have no labels. Keep some that do.")

    codes, confidence = np.full(len(measured), -1), np.full(len(measured), np.nan)
    with threads.using(n_jobs):
        found, confidence[measured] = _labelled(result, measured, asked)
    codes[measured] = ranks(-np.bincount(found))[found]
    names = pd.Index([str(i + 1) for i in range(codes.max() + 1)], dtype=object)
    if asked is None:
        options.tell(f"Chose {len(names)} cell type{'s' * (len(names) > 1)}. For more or fewer, pass n_types.")
    elif len(names) < asked:
        options.warn(f"The factors tell only {len(names)} of the {asked} types apart. Ask for fewer, or for none.")
    adata = tables.writable(result.adata, copy=copy)
    record = pd.DataFrame({"extra": False}, names)
    labels.write(adata, result, "labels", pd.Categorical.from_codes(codes, names), confidence, record)
    return adata if copy else None


def _labelled(result: Result, measured: np.ndarray, n_types: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Labels are learned on a sample that has each factor about equally often."""
    with undisturbed():
        from nsf._core.analysis import cell_types as core

    fit, model, factors = result.fit, result.model, result.factors(measured, own=True)
    if n_types is not None:
        options.check_whole("n_types", n_types, 1, min(MOST_TYPES, len(factors.rows)), or_auto=True)
    sizes, depths, n_sampled = fit.loadings.sum(0), model.size_factors[factors.rows, None], 2 * SMALL.rows
    presence = fit.presence(model.size_factors, model.factor_totals)[factors.rows]
    rows = evenly(len(presence), n_sampled, weights=presence)
    chances = 1 if len(rows) == len(presence) else np.minimum(n_sampled * presence[rows] / presence.sum(), 1)
    counts = fit.own_at(factors.rows[rows]) * sizes * depths[rows]
    shares = result.table["share"].to_numpy() * ~fit.is_background
    is_rare = (np.asarray(result.table.get("grown", False)) | (shares < _RARE)) & (shares > 0) & (shares < shares.max())
    kinds = core.find(counts, np.ones(len(rows)) / chances, is_rare, n_types)

    def best(own: np.ndarray, run: slice) -> tuple[np.ndarray, np.ndarray]:
        probabilities = kinds.probabilities(own * sizes * depths[run])
        return probabilities.argmax(1), np.minimum(probabilities.max(1), 1)

    found, confidence = map(np.concatenate, zip(*factors.each(best), strict=True))
    return found, confidence
