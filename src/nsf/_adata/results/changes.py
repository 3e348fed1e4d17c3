"""Whether the counts are still those that a fit was made from."""

import numpy as np

from nsf._adata.inputs import counts
from nsf._adata.results.result import Result
from nsf._core.counts import summaries
from nsf._core.counts.summaries import Totals

_ROUNDING = 1e-5  # of a sum in float32


def unchanged_counts(
    result: Result, ignored: np.ndarray, layer: str | None = None, check_values: bool = True
) -> counts.Counts:
    """Of every gene, from where the fit had them, or from `layer`. Only the fitted ones can be checked."""
    arguments = result.counts_arguments
    arguments["layer"] = arguments["layer"] if layer is None else layer
    arguments["check_values"] = arguments["check_values"] and check_values
    found = counts.find(result.adata, ignored=ignored, left_out=result.left_out, **arguments)
    fitted = result.mask_var
    sums = found.totals if (fitted | ignored).all() else summaries.totals(found.blocks.zeroed(~fitted))
    sums = sums._replace(by_batch_and_gene=sums.by_batch_and_gene[:, result.columns])
    check_counts(result, sums, "its factors and size factors do not belong to them")
    return found


def check_counts(result: Result, totals: Totals, consequence: str = "new fits would not be repeats of it") -> None:
    """Refuse sums that differ from those at the fit by more than the rows and genes removed since can explain."""
    model, signed = result.model, result.fit.link == "identity"
    by_gene, by_observation = model.gene_totals, model.observation_totals
    in_rows = _removed(result.rows, len(model.size_factors), None if signed else by_observation)
    in_genes = _removed(result.genes, len(by_gene), None if signed else by_gene)
    if not _explained(by_gene[result.genes], totals.by_gene, in_rows) or (
        by_observation is not None and not _explained(by_observation[result.rows], totals.by_observation, in_genes)
    ):
        raise ValueError(
            f"The counts have changed since the fit {result.key!r}, so {consequence}. "
            "Put back the counts that it was made from, or fit again."
        )


def _removed(kept: np.ndarray, n: int, totals: np.ndarray | None) -> float | None:
    """The counts in all but the kept rows or genes, if that can be known."""
    if len(np.unique(kept)) < len(kept):
        return None
    if len(kept) == n:
        return 0.0
    return None if totals is None else float(np.delete(totals, kept).sum())


def _explained(then: np.ndarray, now: np.ndarray, removed: float | None) -> bool:
    lost, rounding = then - now, _ROUNDING * (np.abs(then) + 1)
    if removed == 0:
        return bool((np.abs(lost) <= rounding).all())
    return removed is None or bool((lost >= -rounding).all() and lost.sum() <= removed + rounding.sum())
