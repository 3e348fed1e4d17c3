"""How much memory each method needs, beside the counts themselves."""

from typing import NamedTuple

import numpy as np

from nsf._core.methods.training import Mefisto, Method
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.runtime import threads
from nsf._core.runtime.lanes import WIDTH, width_for
from nsf.methods import Inducing, Neighbors

_WITH_HALOS, _THREAD_BYTES = 1.15, 1e8  # halos add about a seventh to the rows; a thread has one tile's priors
_CLIENT_BYTES = 300.0  # for each observation: its place, its tile, its sums and its neighbors
_EFFECT_BYTES = 56.0  # for each batch and gene: the effect, its sums and their temporaries


class Need(NamedTuple):
    """The arguments of `memory.require`."""

    n_bytes: float
    work: str  # what they are for
    instead: str  # the way out


def estimate(data: Dataset, model: Model, method: Method, *, fetch: bool = True) -> Need:
    """The peak of a fit. Without `fetch` its result stays on a cluster."""
    if isinstance(method, Neighbors) and data.counts.on_cluster and not fetch:
        n = data.counts.shape[0]
        need = Need(_CLIENT_BYTES * n, f"Leading the fit of {n:,} observations", "Use a larger machine as the client.")
    elif isinstance(method, Neighbors):
        need = _neighbors(data, model, method)
    else:
        need = _mefisto(data, model) if isinstance(method, Mefisto) else _inducing(data, model, method)
    effects = of_batches(data)
    return max(need, effects)._replace(n_bytes=need.n_bytes + effects.n_bytes)


def of_batches(data: Dataset) -> Need:
    """The part that is known before any pass over the counts."""
    return Need(
        _EFFECT_BYTES * data.n_batches * data.counts.shape[1],
        f"Fitting {data.counts.shape[1]:,} genes in {data.n_batches:,} batches",
        "Check that `batch_key` names slides or runs, and not single observations, or fit fewer genes.",
    )


def _neighbors(data: Dataset, model: Model, method: Neighbors) -> Need:
    n, k, n_spatial = data.counts.shape[0], method.n_neighbors, model.n_spatial
    graph = n * (n_spatial > 0) * (k**2 / 2 + 4 * k * (width_for(n_spatial) + 2 * WIDTH + 1))
    return Need(
        _factor_bytes(data, model) + graph if data.is_small else _in_shards(data, model, k),
        f"Fitting {model.n_factors} factors to {n:,} observations",
        "Use fewer factors or fewer observations, or bin neighboring ones.",
    )


def _in_shards(data: Dataset, model: Model, n_neighbors: int) -> float:
    """The shards, or else the result. On a cluster only that comes here."""
    n, n_factors, n_spatial = data.counts.shape[0], model.n_factors, model.n_spatial
    result = n * (100 + 18 * n_factors + 10 * n_spatial)
    if data.counts.on_cluster:
        return result
    row = 20 + 13 * width_for(n_factors) + 8 * _n_states(model) + (n_spatial > 0) * (50 + 4 * n_neighbors)
    counts = data.counts.in_memory * 3.0 * data.totals.nonzeros_by_gene.sum()
    return max(_WITH_HALOS * (n * row + counts) + _THREAD_BYTES * threads.available(), result)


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
    return sum(data.counts.shape) * (64.0 * (model.n_factors + 4) + 16 * _n_states(model))


def _n_states(model: Model) -> int:
    return sum(n for factor in model.factors if factor.profile is not None and (n := factor.profile.shape[1]) > 1)
