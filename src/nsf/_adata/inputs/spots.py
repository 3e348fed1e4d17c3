"""How deeply each observation was measured."""

from typing import Any

import numpy as np
from anndata import AnnData

from nsf._adata.common import diagnostics, frames, options
from nsf._adata.inputs.counts import Counts
from nsf._core.counts import summaries


def size_factors(adata: AnnData, choice: Any, counts: Counts) -> np.ndarray:
    """Positive size factors, or zero for an observation that has no counts or is no tissue, and so is not fitted."""
    if choice is None:
        return np.where(counts.left_out, 0.0, 1.0)
    if options.is_auto(choice):
        if "size_factor" not in adata.obs:
            return summaries.size_factors(counts.totals.by_observation)
        choice = "size_factor"
    where = f"adata.obs[{choice!r}]" if isinstance(choice, str) else "size_factors"
    values = frames.numbers(frames.by_row(adata.obs, "obs", choice, "size_factors"), where)
    values[counts.left_out] = 0
    valid = np.isfinite(values) & (values > 0) | (values == 0) & (counts.totals.by_observation == 0)
    if len(bad := np.flatnonzero(~valid)):
        raise ValueError(
            f"Size factors must be positive and finite, but {len(bad):,} in {where} are not: "
            f"{options.some_rows(bad, adata.obs_names)}. Compute them with pp.size_factors, or pass size_factors=None."
        )
    return values


def remark(found: Counts, depths: np.ndarray, *, continuous: bool) -> None:
    """On those that are fitted though they may not have been measured."""
    if not continuous and (n_empty := ((found.totals.nonzeros_by_observation == 0) & (depths > 0)).sum()):
        finding = f"{n_empty:,} spots have no counts but a positive size factor, so their zeros are fitted."
        advice = "If they were not measured, remove them or set their size factors to 0."
        diagnostics.report("fitted_as_given", n_empty, finding, advice)
