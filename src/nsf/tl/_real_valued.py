from os import PathLike
from typing import Any, Literal

from anndata import AnnData
from numpy.typing import ArrayLike

from nsf._adata.common import Columns, Data, Seed, options
from nsf._core.methods.training import Mefisto
from nsf.methods import Inducing, Neighbors
from nsf.tl._fit import fit_model


def rsf(
    adata: Data,
    n_factors: int = 20,
    *,
    likelihood: Literal["gaussian"] = "gaussian",
    layer: str | None = None,
    check_values: bool = True,
    normalize: bool = True,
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
    key_added: str = "rsf",
    progress: bool = True,
    copy: bool = False,
) -> AnnData | None:
    r"""Fit real-valued spatial factorization.

    .. math:: \tilde y_{ij} \sim N\Big(\sum_{l=1}^L w_{jl}\, f_{il},\ \sigma_j^2\Big)

    Each factor :math:`f` is a Gaussian process over the tissue, and :math:`\tilde y = \log(1 + y / \nu)` less each
    gene's mean. `X` is not changed, and :func:`~nsf.tl.predict` answers in counts. The parameters are those of
    :func:`~nsf.tl.nsfh`, and one more.

    Parameters
    ----------
    normalize
        If false, the data are any real numbers, and they are only centered. Predictions are on their scale.

    Returns
    -------
    The copy if `copy`, else `None`. Writes `obsm["X_rsf"]`, `varm["rsf_loadings"]`, `uns["rsf"]`, and
    `"rsf_spatial_importance"` in `obs` and `var`, as :func:`~nsf.tl.nsfh` does. Factors and loadings
    are real numbers, with no rescaling.

    Examples
    --------
    >>> nsf.tl.rsf(adata, 4)
    """
    return fit_model("rsf", **locals())


def fa(
    adata: Data,
    n_factors: int = 20,
    *,
    likelihood: Literal["gaussian"] = "gaussian",
    layer: str | None = None,
    check_values: bool = True,
    normalize: bool = True,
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
    key_added: str = "fa",
    progress: bool = True,
    copy: bool = False,
) -> AnnData | None:
    """Fit factor analysis: real-valued factors with no spatial prior.

    All else is as in :func:`~nsf.tl.rsf`. It needs no coordinates.

    Returns
    -------
    The copy if `copy`, else `None`. Writes `obsm["X_fa"]`, `varm["fa_loadings"]`, `uns["fa"]`, and
    `"fa_spatial_importance"` in `obs` and `var`, as :func:`~nsf.tl.nsfh` does. Factors and loadings
    are real numbers, with no rescaling.

    Examples
    --------
    >>> nsf.tl.fa(adata, 4)
    """
    return fit_model("fa", **locals())


def mefisto(
    adata: Data,
    n_factors: int = 20,
    *,
    likelihood: Literal["gaussian", "poisson"] = "gaussian",
    layer: str | None = None,
    check_values: bool = True,
    normalize: bool = True,
    mask_var: str | ArrayLike | None = "auto",
    size_factors: str | ArrayLike | None = "auto",
    spatial_key: Columns = "spatial",
    batch_key: Columns | None = None,
    panel_key: Columns | None = "auto",
    table_key: str | None = None,
    n_points: int = 500,
    max_iter: int = 1000,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str = "mefisto",
    progress: bool = True,
    copy: bool = False,
) -> AnnData | None:
    """Fit MEFISTO (Velten et al.) through mofapy2, for comparison.

    It is :func:`~nsf.tl.rsf` with the RBF kernel and sparse loadings, for one section. It needs the extra `mefisto`,
    and memory that is quadratic in the observations. The other parameters are those of :func:`~nsf.tl.rsf`.

    Parameters
    ----------
    likelihood
        `"poisson"` models the raw counts with a softplus rate. It has no size factors, batches or inducing points.
    n_points
        Inducing points, where there are more observations than this; at least 100.
    max_iter
        The most iterations.

    Returns
    -------
    The copy if `copy`, else `None`. Writes `obsm["X_mefisto"]`, `varm["mefisto_loadings"]`, `uns["mefisto"]`, and
    `"mefisto_spatial_importance"` in `obs` and `var`, as :func:`~nsf.tl.nsfh` does. Factors and loadings
    are real numbers, with no rescaling.

    Examples
    --------
    >>> nsf.tl.mefisto(nsf.datasets.ggblocks(side=12, n_genes=40), 4)
    """
    arguments = dict(locals())
    options.check_whole("n_points", n_points, 100)
    options.check_whole("max_iter", max_iter, 1)
    if likelihood == "poisson":
        if batch_key is not None or not normalize:
            raise ValueError(
                "MEFISTO's Poisson likelihood takes counts as they are. Leave out batch_key and normalize."
            )
        arguments["size_factors"] = None
    method = Mefisto(arguments.pop("n_points"), arguments.pop("max_iter"))
    return fit_model("mefisto", method=method, library_key=None, **arguments)
