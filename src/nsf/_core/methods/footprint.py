"""How much memory each method needs, beside the counts themselves."""

from typing import NamedTuple

import numpy as np

from nsf._core.methods.settings import Mefisto, Method
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf.methods import Inducing, Neighbors


class Need(NamedTuple):
    """The arguments of `memory.require`."""

    n_bytes: float
    work: str  # what they are for
    instead: str  # the way out


def estimate(data: Dataset, model: Model, method: Method) -> Need:
    """The peak of a fit."""
    if isinstance(method, Neighbors):
        return _neighbors(data, model, method)
    if isinstance(method, Mefisto):
        return _mefisto(data, model)
    return _inducing(data, model, method)


def _neighbors(data: Dataset, model: Model, method: Neighbors) -> Need:
    n, k, n_spatial = data.counts.shape[0], method.n_neighbors, model.n_spatial
    graph = n * (n_spatial > 0) * (k**2 / 2 + 12 * k * (n_spatial + 7))
    return Need(
        _factor_bytes(data, model) + graph,
        f"Fitting {model.n_factors} factors to {n:,} observations",
        "Use fewer factors or fewer observations, or bin neighboring ones.",
    )


def _inducing(data: Dataset, model: Model, method: Inducing) -> Need:
    (n, n_genes), n_spatial = data.counts.shape, model.n_spatial
    points = np.minimum(np.diff(data.locations.edges), method.n_points) if n_spatial else np.zeros(1)
    square, widest = float((points**2).sum()), float(points.max())
    process = n_spatial * (40 * square + 120 * widest**2 + 8 * widest * n)
    batch = 40.0 * method.n_samples * min(method.batch_size, n) * n_genes
    return Need(
        _factor_bytes(data, model) + process + batch + 16 * data.totals.nonzeros_by_gene.sum(),
        f"The inducing method with {widest:,.0f} inducing points, {n_spatial} spatial factors and {n:,} observations",
        "Use method='neighbors', which needs no inducing points, or fewer of them: Inducing(n_points=1000).",
    )


def _mefisto(data: Dataset, model: Model) -> Need:
    n, n_genes = data.counts.shape
    return Need(
        8.0 * n * (n * (4 * model.n_spatial + 4) + 8 * n_genes),
        f"MEFISTO on {n:,} observations",
        "Use tl.rsf, its counterpart, or a subsample.",
    )


def _factor_bytes(data: Dataset, model: Model) -> float:
    return 64.0 * sum(data.counts.shape) * (model.n_factors + 4)
