"""How deeply each observation was measured, and whether it is on the tissue."""

import re
from typing import Any

import numpy as np
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.inputs import pieces
from nsf._adata.inputs.counts import Counts
from nsf._core.counts import summaries


def size_factors(adata: AnnData, choice: Any, counts: Counts) -> np.ndarray:
    """Positive size factors, or zero for an observation with no counts, which then counts as not measured."""
    if choice is None:
        return np.ones(adata.n_obs)
    if options.is_auto(choice):
        if "size_factor" not in adata.obs:
            return summaries.size_factors(counts.totals.by_observation)
        choice = "size_factor"
    where = f"adata.obs[{choice!r}]" if isinstance(choice, str) else "size_factors"
    values = frames.numbers(frames.by_row(adata.obs, "obs", choice, "size_factors"), where)
    valid = np.isfinite(values) & (values > 0) | (values == 0) & (counts.totals.by_observation == 0)
    if len(bad := np.flatnonzero(~valid)):
        raise ValueError(
            f"Size factors must be positive and finite, but {len(bad):,} in {where} are not: "
            f"{options.some_rows(bad, adata.obs_names)}. Compute them with pp.size_factors, or pass size_factors=None."
        )
    return values


def off_tissue(adata: AnnData) -> np.ndarray:
    """Which spots Space Ranger has marked as not under the tissue."""
    titles = {re.sub(r"[\W_]", "", str(name).lower()): name for name in adata.obs.columns}
    name = titles.get("intissue", titles.get("tissue") if "imagerow" in titles else None)  # the second is Seurat's
    if name is None:
        return np.zeros(adata.n_obs, bool)
    marks = pieces.factorize(frames.column(adata.obs, name))
    return np.isin([mark.strip().lower() for mark in marks.names], ["0", "0.0", "false", "no"])[marks.codes]


def remark(adata: AnnData, found: Counts, depths: np.ndarray, *, continuous: bool) -> None:
    """On those that are fitted though they may be no tissue."""
    if n_off := (off_tissue(adata) & (depths > 0)).sum():
        options.warn(
            f"{n_off:,} of the {adata.n_obs:,} spots are off the tissue (in_tissue is 0), and are fitted like the "
            "others. Remove them first, with pp.filter_spots (nsf fit --filter-spots)."
        )
    if not continuous and (n_empty := ((found.totals.nonzeros_by_observation == 0) & (depths > 0)).sum()):
        options.tell(
            f"{n_empty:,} spots have no counts but a positive size factor, so their zeros are fitted. If they were "
            "not measured, remove them or set their size factors to 0."
        )
