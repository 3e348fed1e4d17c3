from typing import Literal

import pandas as pd
from anndata import AnnData

from nsf._adata import results
from nsf._adata.common import Columns, Data, options
from nsf._adata.results import occurrence
from nsf._adata.results.samples import Samples
from nsf._core.model.postprocess import normalized


def samples(
    adata: Data,
    sample_key: Columns,
    *,
    of: Literal["factors", "domains", "labels"] = "factors",
    key: str | None = None,
    table_key: str | None = None,
) -> AnnData:
    """What each sample of a study is made of.

    Parameters
    ----------
    adata
        Holds a fit. It may have been subset, to one region for example.
    sample_key
        A column of `obs` with the samples, such as patients, or several whose combinations are.
    of
        The factors, the domains of :func:`~nsf.tl.domains`, or the labels of :func:`~nsf.tl.cell_types` or
        :func:`~nsf.tl.deconvolve`.
    key, table_key
        Which fit.

    Returns
    -------
    Samples × factors, domains or labels. `X` has each factor's share of a sample's counts, or the others' share of its
    observations, and `layers["counts"]` those counts or observations. `obs` has the columns that are constant in every
    sample, and `n_obs`. `var` has `n_samples` and `shared` for these samples, and for factors the rest of their table.
    For the factors of a real-valued model `X` has their means, and there is no layer.

    Examples
    --------
    >>> fitted.obs["donor"] = ["a", "b"] * (fitted.n_obs // 2)
    >>> nsf.get.samples(fitted, "donor").shape
    (2, 7)
    """
    options.check_choice("of", of, ("factors", "domains", "labels"))
    result = results.read(adata, key, table_key)
    study = Samples.read(result, sample_key)
    obs = study.obs().assign(n_obs=study.n_obs)
    sums = study.of_factors() if of == "factors" else study.of_labels(of)
    var = result.table.copy() if of == "factors" else pd.DataFrame(index=sums.columns)
    if of == "factors" and not result.fit.nonnegative:
        return AnnData(sums.to_numpy() / study.n_obs[:, None], obs, var)
    var = var.assign(**occurrence.of(sums.to_numpy()))
    return AnnData(normalized(sums.to_numpy(), 1), obs, var, layers={"counts": sums.to_numpy(copy=True)})
