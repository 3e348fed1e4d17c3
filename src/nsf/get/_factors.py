from typing import Literal

import pandas as pd
from anndata import AnnData

from nsf._adata import results
from nsf._adata.common import Data, frames
from nsf._adata.inputs import coordinates


def factors(
    adata: Data,
    *,
    style: Literal["spde", "lda"] = "spde",
    stat: Literal["mean", "sd"] = "mean",
    key: str | None = None,
    table_key: str | None = None,
) -> pd.DataFrame:
    """The factors at each observation.

    Parameters
    ----------
    adata
        Holds a fit.
    style
        `"spde"`: each factor sums to 1 over the fitted observations, as in `obsm`. `"lda"`: each observation's values
        sum to 1, and are the shares of its counts. A real-valued model has the same values in both.
    stat
        The posterior mean, or the posterior standard deviation on the same scale.
    key
        The fit; needed only if there are several.
    table_key
        The table of a SpatialData.

    Returns
    -------
    Observations × factors.

    Examples
    --------
    >>> nsf.get.factors(fitted, style="lda").sum(axis=1).round(6).unique().tolist()
    [1.0]
    """
    result = results.read(adata, key, table_key)
    return pd.DataFrame(result.at_observations(style, stat), result.adata.obs_names, result.table.index, copy=False)


def factors_adata(
    adata: Data,
    *,
    style: Literal["spde", "lda"] = "spde",
    stat: Literal["mean", "sd"] = "mean",
    key: str | None = None,
    table_key: str | None = None,
) -> AnnData:
    """The factors as the variables of a light AnnData, which is what squidpy and scanpy can color by.

    Parameters
    ----------
    adata, style, stat, key, table_key
        As in :func:`~nsf.get.factors`.

    Returns
    -------
    Observations × factors, with a copy of `obs`, the factor table as `var`, and the same coordinates and images.

    Examples
    --------
    >>> light = nsf.get.factors_adata(fitted)
    >>> sq.pl.spatial_scatter(light, color="nsfh_1", shape=None)  # doctest: +SKIP
    """
    result = results.read(adata, key, table_key)
    adata, spatial_key = result.adata, result.params["spatial_key"]
    places = {coordinates.obsm_key(each): coordinates.numeric(adata, each) for each in ("spatial", spatial_key)}
    return AnnData(
        result.at_observations(style, stat),
        obs=frames.loaded(adata.obs).copy(),
        var=result.table.copy(),
        obsm={name: values for name, values in places.items() if values is not None},
        uns={name: value for name, value in adata.uns.items() if name == "spatial" or name.endswith("_colors")},
    )
