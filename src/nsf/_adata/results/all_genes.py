"""The counts of every gene, fitted or not, and where each was measured."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.inputs import counts, features, pieces
from nsf._adata.inputs.counts import Counts
from nsf._adata.inputs.pieces import Groups
from nsf._adata.results import changes
from nsf._adata.results.result import Result
from nsf._core.analysis.extension import Panels
from nsf._core.counts import absence, summaries


def left_out(adata: AnnData, result: Result | None) -> np.ndarray:
    """The features that are not genes, unless they were fitted."""
    marked = features.not_genes(adata)
    return marked if result is None else marked & ~result.mask_var


def of_fit(result: Result, ignored: np.ndarray, layer: str | None = None, check_values: bool = True) -> Counts:
    """From where the fit had them, or from `layer`. Those of the fitted genes must be unchanged."""
    arguments = result.counts_arguments
    arguments["layer"] = arguments["layer"] if layer is None else layer
    arguments["check_values"] = arguments["check_values"] and check_values
    found = counts.find(result.adata, ignored=ignored, **arguments)
    fitted = result.mask_var
    sums = found.totals if (fitted | ignored).all() else summaries.totals(found.blocks.zeroed(~fitted))
    sums = sums._replace(by_batch_and_gene=sums.by_batch_and_gene[:, result.columns])
    changes.check_counts(result, sums, "its factors and size factors do not belong to them")
    return found


def panels(adata: AnnData, found: Counts, given: Iterable[np.ndarray]) -> Panels:
    """Observations that lack the same genes. They are sought among the `given` codes and likely columns of `obs`."""
    likely: Iterable[Groups] = pieces.panel_groupings(pieces.candidates(adata)).values()
    codes, measured = np.zeros(adata.n_obs, np.int64), np.ones((1, adata.n_vars), bool)
    seen: list[np.ndarray] = []
    for grouping in (*given, *(each.codes for each in likely)):
        groups, names = pd.factorize(grouping)
        if len(names) < 2 or any(np.array_equal(groups, other) for other in seen):
            continue
        seen.append(groups)
        absent = absence.unmeasured(absence.detections(found.blocks, groups, len(names)))
        kinds, kind_of = np.unique(absent, axis=0, return_inverse=True)
        pairs, codes = np.unique(codes * len(kinds) + kind_of.ravel()[groups], return_inverse=True)
        measured = measured[pairs // len(kinds)] & ~kinds[pairs % len(kinds)]
    return Panels(codes, measured)
