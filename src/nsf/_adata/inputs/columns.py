"""What goes with the counts: size factors, gene symbols and the vendor's mark of the tissue."""

import re
from typing import Any

import numpy as np
import pandas as pd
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
    values = numbers(by_row(adata.obs, "obs", choice, "size_factors"), where)
    valid = np.isfinite(values) & (values > 0) | (values == 0) & (counts.totals.by_observation == 0)
    if len(bad := np.flatnonzero(~valid)):
        raise ValueError(
            f"Size factors must be positive and finite, but {len(bad):,} in {where} are not: "
            f"{options.some_rows(bad, adata.obs_names)}. Compute them with pp.size_factors, or pass size_factors=None."
        )
    return values


def symbols(adata: AnnData, gene_symbols: str | None) -> pd.Index:
    """The genes' names, from `var_names` or from a column."""
    names = adata.var_names if gene_symbols is None else frames.lookup(adata.var, gene_symbols, "var", "gene_symbols")
    return frames.text(names)


def off_tissue(adata: AnnData) -> np.ndarray:
    """Which spots Space Ranger has marked as not under the tissue."""
    titles = {re.sub(r"[\W_]", "", str(name).lower()): name for name in adata.obs.columns}
    name = titles.get("intissue", titles.get("tissue") if "imagerow" in titles else None)  # the second is Seurat's
    if name is None:
        return np.zeros(adata.n_obs, bool)
    marks = pieces.factorize(frames.column(adata.obs, name))
    return np.isin([mark.strip().lower() for mark in marks.names], ["0", "0.0", "false", "no"])[marks.codes]


def by_row(frame: Any, axis: str, choice: Any, argument: str) -> np.ndarray:
    """One value for each row of `obs` or `var`, from a column's name, a series or an array."""
    if isinstance(choice, str):
        choice = frames.lookup(frame, choice, axis, argument)
    elif (
        isinstance(choice, pd.Series)
        and choice.index.inferred_type == "string"
        and not choice.index.equals(frame.index)
    ):
        if not (choice.index.is_unique and frame.index.isin(choice.index).all()):
            raise ValueError(f"The index of `{argument}` does not match adata.{axis}_names. Pass an array instead.")
        choice = choice.loc[frame.index]
    values, n_rows = np.asarray(choice), frame.shape[0]
    values = values[:, 0] if values.shape == (n_rows, 1) else values
    if values.shape != (n_rows,):
        raise ValueError(
            f"`{argument}` must name a column of adata.{axis}, or have one value for each of its {n_rows:,} rows, "
            f"but its shape is {values.shape}."
        )
    return values


def numbers(values: Any, where: str) -> np.ndarray:
    """As float64, with NaN for what is missing."""
    try:
        values = np.asarray(values)
        return (
            np.where(pd.isna(values), np.nan, values).astype(float) if values.dtype == object else values.astype(float)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where} must be numeric ({error}). Drop or convert what is not a number.") from error
