from os import PathLike
from typing import Any, Literal

from anndata import AnnData
from numpy.typing import ArrayLike

from nsf._adata.common import Columns, Data, Seed
from nsf.methods import Inducing, Neighbors
from nsf.tl._fit import fit_model


def nsfh(
    adata: Data,
    n_factors: int | Literal["auto"] = "auto",
    *,
    n_spatial: int | Literal["auto"] | None = "auto",
    likelihood: Literal["poisson", "nb", "gaussian"] = "poisson",
    spill: bool = True,
    layer: str | None = None,
    check_values: bool = True,
    mask_var: str | ArrayLike | None = "auto",
    size_factors: str | ArrayLike | None = "auto",
    spatial_key: Columns = "spatial",
    library_key: Columns | None = None,
    batch_key: Columns | None = None,
    panel_key: Columns | None = "auto",
    table_key: str | None = None,
    kernel: Literal["matern12", "matern32", "matern52", "rbf"] | Any = "matern32",
    length_scale: float | None = None,
    method: Literal["auto", "neighbors", "inducing"] | Neighbors | Inducing = "auto",
    rng: Seed = 0,
    n_jobs: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    factor_store: str | PathLike[str] | None = None,
    key_added: str = "nsfh",
    progress: bool = True,
    copy: bool = False,
) -> AnnData | None:
    r"""Fit the hybrid model: nonnegative spatial and nonspatial factors.

    .. math:: y_{ij} \sim \mathrm{Poisson}\Big(\nu_i \sum_{l=1}^L w_{jl}\, e^{f_{il}}\Big), \qquad w_{jl} \ge 0

    The first :math:`T` log factors :math:`f` are Gaussian processes over the tissue. The others are independent from
    one observation to the next. `X` is never changed, and no row or column is dropped or moved.

    Parameters
    ----------
    adata
        Raw counts with coordinates; an AnnData or a SpatialData.
    n_factors
        :math:`L`. `"auto"` keeps the factors that the data support and that come back in short fits of thinned counts,
        and adds those of rare cells that the fit of all rows leaves unexplained.
    n_spatial
        :math:`T`. With `"auto"` or `None`, each factor learns which share of its variance is spatial. A number from 0
        to :math:`L` is the paper's model, in which so many factors count as spatial whatever the data say.

        The inducing method learns neither number, and a given `n_spatial` keeps `n_factors` from being learned. Such
        a call first runs the default fit, takes its numbers, and says so.
    likelihood
        `"nb"` learns a negative binomial shape for each gene, and `"gaussian"` a variance.
    spill
        Whether to look for counts that a cell has from its neighbors, and for a background. Where the data show
        either, the roles and the importance speak of what the cells make, and :func:`~nsf.tl.purify` removes the rest.
    layer
        The layer with the counts, or `"raw"` for `.raw`. By default `X` or, if that is normalized, the layer `"counts"`
        or the one other place that holds counts.
    check_values
        Whether the counts must be whole numbers. Counts that were corrected for ambient RNA are not.
    mask_var
        The genes to fit: a column of `var`, a boolean array, or `None` for all. `"auto"` is `"highly_deviant"`, else
        the 2,000 most deviant genes, to which `n_factors="auto"` adds up to 500 that may mark rare cells. It leaves
        out antibodies and control probes. Genes that a panel did not measure are never fitted.
    size_factors
        :math:`\nu`: a column of `obs`, an array, or `None` for all ones. `"auto"` is `obs["size_factor"]`, else each
        total over the median total. What is left out as no gene, or as not measured, is not in the totals. Spots off
        the tissue, and a row that gathers what lies in no cell, always get 0 and so stay out of the fit.
    spatial_key
        The coordinates, 1, 2 or 3 in any unit: a key of `obsm`, columns of `obs` such as `["x", "y"]`, or a coordinate
        system of a SpatialData.
    library_key
        A column of `obs` with the sections or fields of view, or several whose combinations are. They share the
        loadings, and each has its own spatial field. Pieces that still overlap are kept apart by the column that
        tells them apart.
    batch_key
        A column of `obs` with the batches, or several. Each gene gets a multiplicative effect in each, shrunk toward 1.
    panel_key
        A column of `obs` with the gene panels, if several were joined with zeros: a gene with no count in one was not
        measured there. With `None` every zero is true. `"auto"` looks for samples that lack many genes altogether,
        and refuses where that could be biology as well as a panel.
    table_key
        The table of a SpatialData. Without `obsm["spatial"]`, the centroids of its elements are used and put there.
        A later fit renews them.
    kernel
        The covariance function: a name or, with the inducing method, a TFP kernel class or instance.
    length_scale
        A fixed length scale in the unit of the coordinates. By default each factor learns its own.
    method
        How to fit; see :mod:`nsf.methods`. `"auto"` is `"neighbors"` wherever that covers the model.
    rng
        Seed or generator. The same seed gives the same result.
    n_jobs
        How many cores to use; by default all. TensorFlow keeps the number that its first fit gave it.
    checkpoint
        A file in which the state is saved from time to time. If it exists, the fit resumes from it.
    factor_store
        A new zarr folder for the factors. `obsm["X_nsfh"]` and the long arrays of the model become Dask arrays that
        read it. If the counts are on a Dask cluster, its workers write it, and the client never holds the factors.
    key_added
        The key of the results. An earlier fit with this key is replaced; another tool's slots are refused.
    progress
        Show a progress bar.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    The copy if `copy`, else `None`. Writes these slots, with `key_added` for `nsfh`:

    `obsm["X_nsfh"]`
        The factors, with columns that sum to 1; zero at observations with no counts. Spatial ones come first, each kind
        by falling share of the counts.
    `varm["nsfh_loadings"]`
        The loadings, with rows that sum to 1. Zero for genes outside the fit or with no counts.
    `var["nsfh_spatial_importance"]`, `obs["nsfh_spatial_importance"]`
        The share of a gene's, or an observation's, expression that spatial factors carry. Unless `n_spatial` is a
        number, each factor counts by its `spatial_share`. A background counts as nonspatial in a gene, and an
        observation counts only what it has made. NaN outside the fit.
    `varm["nsfh_batch_effects"]`
        With `batch_key`: one column for each batch.
    `uns["nsfh"]`
        `params`, the table `factors`, the trace `elbo`, `converged`, the table of :func:`~nsf.get.diagnostics`, the
        `model` and its `format_version`.

    Examples
    --------
    >>> adata = nsf.datasets.quilt()
    >>> nsf.tl.nsfh(adata)
    >>> adata.uns["nsfh"]["factors"]["spatial"].tolist()
    [True, True, True, True, False, False, False]
    """
    return fit_model("nsfh", **locals())


def nsf(
    adata: Data,
    n_factors: int | Literal["auto"] = "auto",
    *,
    likelihood: Literal["poisson", "nb", "gaussian"] = "poisson",
    spill: bool = True,
    layer: str | None = None,
    check_values: bool = True,
    mask_var: str | ArrayLike | None = "auto",
    size_factors: str | ArrayLike | None = "auto",
    spatial_key: Columns = "spatial",
    library_key: Columns | None = None,
    batch_key: Columns | None = None,
    panel_key: Columns | None = "auto",
    table_key: str | None = None,
    kernel: Literal["matern12", "matern32", "matern52", "rbf"] | Any = "matern32",
    length_scale: float | None = None,
    method: Literal["auto", "neighbors", "inducing"] | Neighbors | Inducing = "auto",
    rng: Seed = 0,
    n_jobs: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    factor_store: str | PathLike[str] | None = None,
    key_added: str = "nsf",
    progress: bool = True,
    copy: bool = False,
) -> AnnData | None:
    """Fit nonnegative spatial factorization: every factor is spatial.

    This is :func:`~nsf.tl.nsfh` with `n_spatial=n_factors`, and it takes the same parameters. `"auto"` learns the
    number of factors, and each then counts toward the spatial importance by its `spatial_share`.

    Returns
    -------
    The copy if `copy`, else `None`. Writes `obsm["X_nsf"]`, `varm["nsf_loadings"]`, `uns["nsf"]`, and
    `"nsf_spatial_importance"` in `obs` and `var`, as :func:`~nsf.tl.nsfh` does.

    Examples
    --------
    >>> adata = nsf.datasets.ggblocks(n_nonspatial=0)
    >>> nsf.tl.nsf(adata, 4)
    """
    return fit_model("nsf", **locals())


def pnmf(
    adata: Data,
    n_factors: int | Literal["auto"] = "auto",
    *,
    likelihood: Literal["poisson", "nb", "gaussian"] = "poisson",
    spill: bool = True,
    layer: str | None = None,
    check_values: bool = True,
    mask_var: str | ArrayLike | None = "auto",
    size_factors: str | ArrayLike | None = "auto",
    spatial_key: Columns = "spatial",
    library_key: Columns | None = None,
    batch_key: Columns | None = None,
    panel_key: Columns | None = "auto",
    table_key: str | None = None,
    method: Literal["auto", "neighbors", "inducing"] | Neighbors | Inducing = "auto",
    rng: Seed = 0,
    n_jobs: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    factor_store: str | PathLike[str] | None = None,
    key_added: str = "pnmf",
    progress: bool = True,
    copy: bool = False,
) -> AnnData | None:
    """Fit probabilistic nonnegative matrix factorization: no factor is spatial.

    This is :func:`~nsf.tl.nsfh` with `n_spatial=0`, and it takes the same parameters. It needs no coordinates. If
    there are some, they give each factor's Moran's I.

    Returns
    -------
    The copy if `copy`, else `None`. Writes `obsm["X_pnmf"]`, `varm["pnmf_loadings"]`, `uns["pnmf"]`, and
    `"pnmf_spatial_importance"` in `obs` and `var`, as :func:`~nsf.tl.nsfh` does.

    Examples
    --------
    >>> nsf.tl.pnmf(adata, 7)
    """
    return fit_model("pnmf", **locals())
