"""What goes with the counts: coordinates, groups, size factors and the choice of genes."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from nsf._adata import options
from nsf._adata.counts import Counts
from nsf._core.counts import summaries

N_TOP_GENES = 2000


def coordinates(values: Any, where: str, names: pd.Index | None = None) -> np.ndarray:
    """Finite float64 coordinates [n, 1 to 3]."""
    coords = _numbers(values.toarray() if sp.issparse(values) else values, where)
    coords = coords[:, None] if coords.ndim == 1 else coords
    if coords.ndim != 2 or not 1 <= coords.shape[1] <= 3:
        raise ValueError(f"{where} must have 1, 2 or 3 columns, but its shape is {coords.shape}. Keep only x, y and z.")
    if len(bad := np.flatnonzero(~(np.abs(coords) < 1e100).all(1))):
        raise ValueError(
            f"The coordinates in {where} are NaN or infinite in {len(bad):,} of {len(coords):,} rows: "
            f"{_some_rows(bad, names)}. Remove those observations, or give them coordinates."
        )
    return coords


def spatial(adata: AnnData, spatial_key: str) -> np.ndarray:
    """The coordinates in `obsm`."""
    values = options.lookup(adata.obsm, spatial_key, "adata.obsm", "spatial_key")
    return coordinates(values, f"adata.obsm[{spatial_key!r}]", adata.obs_names)


def groups(adata: AnnData, key: str | None, argument: str) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's code, and the groups' names. Without a key there is one group, whose name is empty."""
    if key is None:
        return np.zeros(adata.n_obs, np.int32), np.array([""], object)
    codes, names = pd.factorize(options.lookup(adata.obs, key, "adata.obs", argument), sort=True)
    if len(bad := np.flatnonzero(codes < 0)):
        raise ValueError(
            f"adata.obs[{key!r}] is missing (NaN) for {len(bad):,} observations: {_some_rows(bad, adata.obs_names)}. "
            f"Label or remove them: `{argument}` needs a label for each."
        )
    return codes.astype(np.int32), np.array([str(name) for name in names], object)


def size_factors(adata: AnnData, choice: Any, counts: Counts) -> np.ndarray:
    """Positive size factors, or zero for an observation with no counts, which then counts as not measured."""
    if choice is None:
        return np.ones(adata.n_obs)
    if options.is_auto(choice):
        if "size_factor" not in adata.obs:
            return summaries.size_factors(counts.totals.by_observation)
        choice = "size_factor"
    where = f"adata.obs[{choice!r}]" if isinstance(choice, str) else "size_factors"
    values = _numbers(_column(adata.obs, "obs", choice, "size_factors"), where)
    valid = np.isfinite(values) & (values > 0) | (values == 0) & (counts.totals.by_observation == 0)
    if len(bad := np.flatnonzero(~valid)):
        raise ValueError(
            f"Size factors must be positive and finite, but {len(bad):,} in {where} are not: "
            f"{_some_rows(bad, adata.obs_names)}. Compute them with pp.size_factors, or pass size_factors=None."
        )
    return values


def gene_indices(adata: AnnData, choice: Any, counts: Counts, *, continuous: bool) -> np.ndarray:
    """The columns to fit."""
    if options.is_auto(choice):
        choice = next((column for column in ("highly_deviant", "highly_variable") if column in adata.var), None)
        if choice is None and adata.n_vars > N_TOP_GENES and not continuous:
            choice = summaries.largest(summaries.gene_deviance(counts.blocks, counts.totals), N_TOP_GENES)
    if choice is None:
        return np.arange(adata.n_vars)
    where = f"adata.var[{choice!r}]" if isinstance(choice, str) else "mask_var"
    mask = _column(adata.var, "var", choice, "mask_var")
    if pd.api.types.infer_dtype(mask, skipna=False) != "boolean":
        raise ValueError(f"{where} must be boolean, True or False for every gene. Try adata.var_names.isin(genes).")
    genes = np.flatnonzero(mask)
    if not counts.totals.nonzeros_by_gene[genes].any():
        raise ValueError(f"{where} selects no genes that have counts. Pass mask_var=None to fit every gene.")
    return genes


def symbols(adata: AnnData, gene_symbols: str | None) -> pd.Index:
    """The genes' names, from `var_names` or from a column."""
    if gene_symbols is None:
        return adata.var_names
    return pd.Index([str(name) for name in options.lookup(adata.var, gene_symbols, "adata.var", "gene_symbols")])


def _column(frame: pd.DataFrame, axis: str, choice: Any, argument: str) -> np.ndarray:
    if isinstance(choice, str):
        choice = options.lookup(frame, choice, f"adata.{axis}", argument)
    elif (
        isinstance(choice, pd.Series)
        and choice.index.inferred_type == "string"
        and not choice.index.equals(frame.index)
    ):
        if not (choice.index.is_unique and frame.index.isin(choice.index).all()):
            raise ValueError(f"The index of `{argument}` does not match adata.{axis}_names. Pass an array instead.")
        choice = choice.loc[frame.index]
    values = np.asarray(choice)
    values = values[:, 0] if values.shape == (len(frame), 1) else values
    if values.shape != (len(frame),):
        raise ValueError(
            f"`{argument}` must name a column of adata.{axis}, or have one value for each of its {len(frame):,} rows, "
            f"but its shape is {values.shape}."
        )
    return values


def _numbers(values: Any, where: str) -> np.ndarray:
    try:
        values = np.asarray(values)
        return (
            np.where(pd.isna(values), np.nan, values).astype(float) if values.dtype == object else values.astype(float)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where} must be numeric ({error}). Drop or convert what is not a number.") from error


def _some_rows(rows: np.ndarray, names: pd.Index | None) -> str:
    shown = [f"row {row}" if names is None else f"{names[row]!r} (row {row})" for row in rows[:3]]
    return ", ".join(shown) + ", …" * (len(rows) > 3)
