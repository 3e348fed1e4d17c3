from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from nsf._adata import results
from nsf._adata.common import Data, frames, options
from nsf._adata.inputs import coordinates
from nsf._adata.results import Result
from nsf._core.model.factors import Factors
from nsf._core.runtime import chunks, memory, threads


def predict(
    adata: Data,
    coords: ArrayLike | None = None,
    *,
    genes: str | Iterable[str] | None = None,
    library_id: str | None = None,
    key: str | None = None,
    table_key: str | None = None,
) -> AnnData:
    """Expected counts and factors, at the fitted observations or anywhere in the tissue.

    At a new location a nonspatial factor takes its average level. Batch effects apply to fitted observations, and to
    new locations in a section that lies within one batch.

    Parameters
    ----------
    adata
        Holds a fit.
    coords
        Locations, in the unit that the coordinates had at the fit. By default the observations of `adata`.
    genes
        Names of fitted genes; by default all. The result is dense, so choose a few where the locations are many.
    library_id
        The section that `coords` lie in, if the fit has several. Without `coords`, only its observations.
    key
        The fit; needed only if there are several.
    table_key
        The table of a SpatialData.

    Returns
    -------
    Locations × genes. `X` has the expected counts at size factor 1. `obsm["X_nsfh"]` has the factors on the scale of
    `adata.obsm["X_nsfh"]`, `obsm["nsfh_sd"]` their posterior standard deviations, and `obsm["spatial"]` the locations.

    Examples
    --------
    >>> nsf.tl.predict(fitted, [[10.5, 3.5], [20.0, 7.25]], genes=["gene_0", "gene_1", "gene_2"]).shape
    (2, 3)
    """
    with threads.using(None):
        return _predict(results.read(adata, key, table_key).as_fitted, coords, genes, library_id)


def _predict(
    result: Result, coords: ArrayLike | None, genes: str | Iterable[str] | None, library_id: str | None
) -> AnnData:
    adata, model, fit, spatial_key = result.adata, result.model, result.fit, result.params["spatial_key"]
    chosen = _choose_genes(result, genes)
    if coords is None:
        rows = slice(None) if library_id is None else result.sections.codes == _section(result, library_id)
        posterior, at = fit.posterior, result.rows[rows]
        batches = model.batches[at]
        obs, places = frames.loaded(adata.obs).iloc[rows], coordinates.numeric(adata, spatial_key)
        places = None if places is None else places[rows]
    else:
        places, section = _checked(coords, result), _section(result, library_id)
        posterior, at = fit.at(places, np.full(len(places), section)), np.arange(len(places))
        within = np.unique(model.batches if section < 0 else model.batches[model.sections == section])
        batches = np.full(len(places), within[0] if len(within) == 1 else -1)
        obs = pd.DataFrame(index=pd.RangeIndex(len(places)).astype(str))

    work = f"Predicting {len(chosen):,} genes at {len(obs):,} locations"
    memory.require(4.0 * len(obs) * len(chosen), work, "Choose some with `genes`, or predict fewer locations at once.")
    expected = chunks.filled(
        np.empty((len(obs), len(chosen)), np.float32),
        lambda run: fit.expected(posterior.take(at[run]), batches[run], result.genes[chosen]),
        chunks.ENTRIES // len(chosen) + 1,
    )
    factors = Factors(replace(fit, posterior=posterior), at, model.factor_totals)
    means, sds = factors.table(stat="mean"), factors.table(stat="sd")
    obsm = {f"X_{result.key}": means, f"{result.key}_sd": sds}
    if places is not None:
        obsm[coordinates.obsm_key(spatial_key)] = places
    var = frames.loaded(adata.var).iloc[result.columns[chosen]]
    return AnnData(expected, obs=obs.copy(), var=var.copy(), obsm=obsm)


def _choose_genes(result: Result, genes: str | Iterable[str] | None) -> np.ndarray:
    names = result.gene_names
    if genes is None:
        return np.arange(len(names))
    wanted = frames.text([genes] if isinstance(genes, str | bytes) else genes).unique()
    if len(missing := wanted[~wanted.isin(names)]) or wanted.empty:
        raise options.MissingKeyError(
            f"`genes` must name fitted genes, such as {options.listing(names, 3)}. Not in the fit: "
            f"{options.listing(missing, 10)}. To fit more genes, see `mask_var`."
        )
    return names.get_indexer_for(wanted)


def _checked(coords: Any, result: Result) -> np.ndarray:
    coords, field = coordinates.checked(coords, "coords"), result.fit.field
    if field is not None and coords.shape[1] != (n_dimensions := field.points.shape[1]):
        raise ValueError(
            f"The fit has {n_dimensions} spatial dimensions, so coords must have one row for each location and "
            f"{n_dimensions} columns, but its shape is {coords.shape}."
        )
    return coords


def _section(result: Result, library_id: str | None) -> int:
    """The section's code, or −1 where it makes no difference."""
    if library_id is not None:
        return result.section(library_id)
    if len(names := result.sections.names) > 1 and result.fit.field is not None:
        raise ValueError(f"Each section has its own field. Say which with `library_id`: {options.listing(names)}.")
    return 0 if len(names) == 1 else -1
