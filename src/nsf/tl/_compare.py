import time
from collections.abc import Iterable
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsf._adata import inputs
from nsf._adata.common import Columns, Data, Seed, options
from nsf._adata.inputs import models as catalog
from nsf._core.analysis.holdout import Split, by_counts, by_spots
from nsf._core.methods.training import Job, Mefisto
from nsf._core.model.definition import Model
from nsf._core.runtime import threads
from nsf.methods import Inducing, Neighbors
from nsf.tl._parallel import portable, spread

_ENOUGH_GAIN = 0.95  # of the best: the last few percent take many more factors
_NO_GAIN = 1e-3  # of the deviance with no factors; less is the noise of the split
_ZERO = 1e-6  # of a gene's largest loading: in float32, the rest is rounding


def compare(
    adata: Data,
    *,
    models: str | Iterable[str] = ("nsfh", "nsf", "pnmf", "rsf", "fa"),
    n_factors: int | Iterable[int] = (6, 12, 20),
    n_spatial: Literal["auto", "half"] = "auto",
    likelihoods: str | Iterable[str] | None = None,
    holdout: Literal["spots", "counts"] = "spots",
    fraction: float = 0.05,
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
    method: Literal["auto", "neighbors", "inducing"] | Neighbors | Inducing = "auto",
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Compare models and numbers of factors by how well they predict held-out data.

    For each model and likelihood, the recommended number of factors is the smallest that achieves 95% of the best
    gain in `deviance` over a model with no factors. If that is the largest number tried, try more.

    Parameters
    ----------
    adata
        Raw counts with coordinates. It is not changed.
    models
        Any of `"nsfh"`, `"nsf"`, `"pnmf"`, `"rsf"`, `"fa"` and `"mefisto"`.
    n_factors
        The numbers of factors to try.
    n_spatial
        In NSFH: learned, as in `nsfh(adata, n)`; or half of the factors, rounded up, as in the paper.
    likelihoods
        Each model is fitted with those of these that it has, or else with its default.
    holdout
        `"spots"` holds out whole observations, as the paper does. Nonspatial factors cannot be predicted there, which
        counts against NSFH, PNMF and FA. `"counts"` holds out single counts of every observation.
    fraction
        The share that is held out.
    layer, check_values, mask_var, size_factors, spatial_key, library_key, batch_key, panel_key, table_key
        As in :func:`~nsf.tl.nsfh`.
    kernel, method, rng
        As in :func:`~nsf.tl.nsfh`.
    n_jobs
        How many fits run at once, through joblib, each on one core. By default one at a time on all cores, or as
        :class:`joblib.parallel_config` says.
    progress
        Show a progress bar.

    Returns
    -------
    One row for each fit, with `model`, `likelihood`, `n_factors` and these columns. No slot is written.

    `deviance`
        Mean Poisson deviance of the held-out entries from the prediction times the size factor. Lower is better.
    `deviance_shape`
        The same after each observation's prediction is scaled to its held-out total, in every model.
    `sparsity`
        The share of the loadings that are zero: below a millionth of the gene's largest.
    `seconds`, `converged`, `recommended`
        The fit's wall time, whether it converged, and whether the rule above picks it.

    Examples
    --------
    >>> table = nsf.tl.compare(adata, models="nsfh", n_factors=[5, 7, 9], holdout="counts")
    >>> table.loc[table["recommended"], "n_factors"].item()
    7
    """
    arguments = dict(locals())
    options.check_choice("holdout", holdout, ("spots", "counts"))
    options.check_choice("n_spatial", n_spatial, ("auto", "half"))
    if not 0 < fraction < 1:
        raise ValueError(f"fraction is the share to hold out, between 0 and 1, not {fraction!r}.")
    seed, candidates = options.seed(rng), _candidates(models, likelihoods, n_factors, n_spatial, kernel)
    fits = [
        (own, Job(catalog.method(Mefisto() if name == "mefisto" else method, own), seed)) for name, own in candidates
    ]
    with threads.using(n_jobs):
        from nsf._core.fitting import check

        reading = options.among(arguments, inputs.read)
        data = inputs.read(adata, **reading, spatial=any(model.n_spatial for _, model in candidates)).data
        split = (by_spots if holdout == "spots" else by_counts)(portable(data.without_empty(), n_jobs), fraction, seed)
        for model, job in fits:
            check(split.train, model, job)
        null_deviance = split.null_deviance()
    scores = spread(_score, [(split, model, job) for model, job in fits], n_jobs, "compare" if progress else None)

    labels = [(name, model.likelihood, model.n_factors) for name, model in candidates]
    table = pd.DataFrame(labels, columns=["model", "likelihood", "n_factors"]).join(pd.DataFrame(scores))
    gain = null_deviance - table["deviance"]
    gain = gain.where(gain > _NO_GAIN * null_deviance, 0)
    groups = [table["model"], table["likelihood"]]
    enough = table["n_factors"].where(gain >= _ENOUGH_GAIN * gain.groupby(groups).transform("max"))
    table["recommended"] = enough == enough.groupby(groups).transform("min")
    if not table["converged"].all():
        options.warn("Some fits have not converged: see the column 'converged'. Raise max_iter through `method`.")
    return table


def _candidates(models: Any, likelihoods: Any, n_factors: Any, n_spatial: str, kernel: Any) -> list[tuple[str, Model]]:
    names, wanted, sizes = map(_distinct, (models, () if likelihoods is None else likelihoods, n_factors))
    if not names or not sizes:
        raise ValueError("There is nothing to compare. Give at least one model and one number of factors.")
    if any(map(options.is_auto, sizes)):
        raise ValueError("tl.compare needs numbers in n_factors. To learn the number, call tl.nsfh(adata).")
    for size in sizes:
        options.check_whole("n_factors", size, 1)
    for likelihood in wanted:
        options.check_choice("likelihoods", likelihood, catalog.LIKELIHOODS["nsfh"])
    candidates = []
    for name in names:
        options.check_choice("models", name, catalog.LIKELIHOODS)
        available = catalog.LIKELIHOODS[name]
        for likelihood, size in product([each for each in wanted if each in available] or available[:1], sizes):
            roles = (size + 1) // 2 if n_spatial == "half" else n_spatial
            candidates.append((name, catalog.model(name, size, likelihood, roles, kernel)))
    return candidates


def _distinct(one_or_many: Any) -> list[Any]:
    return list(dict.fromkeys([one_or_many] if np.isscalar(one_or_many) else one_or_many))


def _score(split: Split, model: Model, job: Job) -> dict[str, Any]:
    from nsf._core.fitting import factorize

    start = time.perf_counter()
    fit = factorize(split.train, model, job)
    seconds = time.perf_counter() - start
    deviance, deviance_shape = split.deviances(fit)
    sizes = np.abs(fit.loadings[fit.loadings.any(1)])
    return {
        "deviance": deviance,
        "deviance_shape": deviance_shape,
        "sparsity": float((sizes < _ZERO * sizes.max(1, keepdims=True)).mean()),
        "seconds": seconds,
        "converged": fit.converged,
    }
