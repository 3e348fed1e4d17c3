"""Where a fit begins: NMF for the nonnegative models, SVD for the real-valued ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle

import numpy as np
import scipy.sparse as sp
from scipy.cluster.vq import kmeans, vq
from sklearn.cluster import kmeans_plusplus

from nsf._core.counts.summaries import block_totals, joined
from nsf._core.methods.nmf import Nmf
from nsf._core.model import batch_effects
from nsf._core.model.centered import Centered, as_modeled, center
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Anchor, Model, Reference
from nsf._core.runtime.arrays import indicator, leading_svd

# Whether a short run starts from clusters or at random, and with how many times too many factors before it merges
# them. No recipe wins everywhere: clusters suit cell types, and chance suits patterns that overlap.
_RECIPES = ((True, 2), (False, 2), (True, 1), (True, 1))
_THOROUGH, _QUICK = (8192, 80), (2500, 30)  # the most rows and updates of a short run
_SAMPLE_NONZEROS, _SAMPLE_ENTRIES = 700_000, 2**23
_SAMPLE_UPDATES = 30  # more where the sample is small
_MOST_SAMPLES = 3  # times that size, for so many batches or more
_ROWS_PER_EFFORT = 15_000
_FULL_UPDATES = 8
_SHRINKAGE = 0.2


@dataclass(frozen=True)
class Start:
    """First values, with the spatial factors first."""

    mean: np.ndarray  # of the log factors where they are nonnegative, [N, L]
    loadings: np.ndarray  # [J, L]
    batch_effects: np.ndarray  # [B, J]
    anchor: Anchor | None = None
    holds_effects: bool = False  # whether the fit is to leave them as they are

    def spatial_first(self, data: Dataset, model: Model) -> "Start":
        """The factors by falling Moran's I."""
        if model.n_spatial in (0, model.n_factors):
            return self
        morans_i = data.locations.morans_i(lambda factor: np.exp(self.mean[:, factor]), model.n_factors)
        order = np.argsort(-morans_i, kind="stable")
        return replace(self, mean=self.mean[:, order], loadings=self.loadings[:, order])


Begin = Callable[[Dataset], Start]


@dataclass(frozen=True)
class Outline:
    """What a start on a sample says about the genes. Called on any rows, it gives their start."""

    model: Model
    loadings: np.ndarray  # [J, L]
    batch_effects: np.ndarray  # [B, J]
    anchor: Anchor | None
    level: np.ndarray  # the factors' means in the sample, [L]
    offsets: np.ndarray | None = None  # of a real-valued model, [B, J]

    def __call__(self, data: Dataset) -> Start:
        """Each row's start depends on that row alone, so shards agree where they overlap."""
        if self.offsets is not None:
            values = Centered(as_modeled(data.counts, data.size_factors, self.model), self.offsets, data.batches)
            return Start(values.times(np.linalg.pinv(self.loadings).T), self.loadings, self.batch_effects)
        factors = _factors_for(data, self.loadings, self.batch_effects).factors
        return Start(np.log(_shrunk(factors, self.level)), self.loadings, self.batch_effects, self.anchor)


def usual(model: Model, n_starts: int, seed: int, reference: Reference | None, data: Dataset) -> Start:
    """For any model."""
    if model.nonnegative:
        return nonnegative(data, model, n_starts, seed, reference)
    return real_valued(center(data, model, reference), model, seed, reference)


def nonnegative(
    data: Dataset,
    model: Model,
    n_starts: int,
    seed: int,
    reference: Reference | None,
    *,
    quick: bool = False,
    effects: np.ndarray | None = None,
) -> Start:
    """Kullback-Leibler NMF: the best of several short runs on a sample of rows, continued on all of them.

    They begin at these batch effects, or at a guess. With none, each batch would get its copy of the largest factor.
    """
    if reference is None:
        effects = batch_effects.of_totals(data.totals.by_batch_and_gene) if effects is None else effects
        nmf = _factors_for(data, *_best_short_run(data, effects, model.n_factors, n_starts, seed, quick), quick=quick)
        nmf.run(_FULL_UPDATES, learn=True)
        return replace(_at_unit_level(nmf), holds_effects=quick).spatial_first(data, model)
    nmf = _factors_for(data, reference.loadings, np.ones((data.n_batches, data.counts.shape[1])))
    for _ in range(_FULL_UPDATES * reference.estimate_batch_effects):
        nmf.fit_effects(nmf.by_batch @ nmf.factors, nmf.loadings, center=False)
        nmf.run(2, learn=False)
    return Start(np.log(_shrunk(nmf.factors)), nmf.loadings, nmf.effects)


def real_valued(values: Centered, model: Model, seed: int, reference: Reference | None) -> Start:
    """Principal components with unit variance, by subspace iteration; or least squares on the reference's loadings."""
    n_observations, n_genes = values.shape
    if reference is not None:
        loadings = reference.loadings
        return Start(values.times(np.linalg.pinv(loadings).T), loadings, np.ones_like(values.offsets))
    basis = np.random.default_rng(seed).normal(size=(n_genes, min(model.n_factors + 10, n_genes)))
    scores, singular, basis = leading_svd(values.times, values.transposed_times, basis, n_iterations=6)
    top, scale = slice(model.n_factors), np.sqrt(n_observations)
    return Start(scores[:, top] * scale, basis[:, top] * singular[top] / scale, np.ones_like(values.offsets))


def _factors_for(data: Dataset, loadings: np.ndarray, effects: np.ndarray, *, quick: bool = False) -> Nmf:
    observed = data.totals.by_batch_and_gene
    nmf = Nmf(data.counts, data.size_factors, data.batches, observed, loadings, effects, _restraint(quick))
    nmf.run(_FULL_UPDATES, learn=False)
    return nmf


def _restraint(quick: bool) -> batch_effects.Restraint:
    """The quick fits of a search must agree on each factor's level in each batch, so they leave nothing to chance."""
    return partial(batch_effects.technical, but_for_chance=not quick)


def _shrunk(factors: np.ndarray, level: np.ndarray | None = None) -> np.ndarray:
    return (1 - _SHRINKAGE) * factors + _SHRINKAGE * (factors.mean(0, dtype=np.float64) if level is None else level)


def _at_unit_level(nmf: Nmf) -> Start:
    level = nmf.factors.mean(0, dtype=np.float64)
    return Start(np.log(_shrunk(nmf.factors) / level), nmf.loadings * level, nmf.effects)


def _best_short_run(
    data: Dataset, effects: np.ndarray, n_factors: int, n_starts: int, seed: int, quick: bool
) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    n_rows, n_genes = data.counts.shape
    row_nonzeros = data.totals.nonzeros_by_gene.sum() / n_rows
    most_rows, most_updates = _QUICK if quick else _THOROUGH
    size = min(max(_SAMPLE_NONZEROS / row_nonzeros, 50 * n_factors), most_rows, _SAMPLE_ENTRIES / n_genes)
    size *= min(data.n_batches, _MOST_SAMPLES)  # a batch's own factors need its own rows
    rows = _spread_sample(data, min(n_rows, max(int(size), 4 * n_factors)), rng)
    n_updates = _SAMPLE_UPDATES * _SAMPLE_NONZEROS / (len(rows) * row_nonzeros)
    n_updates = int(np.clip(n_updates, _SAMPLE_UPDATES, most_updates))
    effort = int(np.clip(n_rows / _ROWS_PER_EFFORT, 1, 3))  # the longer the fit, the more its start is worth
    batches = data.batches[rows], effects, _restraint(quick)
    run = _ShortRun(data.size_factors[rows], *batches, n_factors, n_updates * min(effort, 2))
    seeds = rng.integers(2**32, size=n_starts * effort)
    tasks = [partial(run, *recipe, own) for recipe, own in zip(cycle(_RECIPES), seeds)]
    _, loadings, effects = max(data.counts.map_sample(rows, tasks), key=lambda result: result[0])
    return loadings, effects


def _spread_sample(data: Dataset, size: int, rng: np.random.Generator) -> np.ndarray:
    """One row from each of `size` runs in the order of position, so that no region is left out by chance."""
    n_rows = len(data.batches)
    order = np.arange(n_rows) if data.coords is None else np.argsort(data.locations.of_observation, kind="stable")
    edges = np.arange(size + 1) * n_rows // size
    return np.sort(order[rng.integers(edges[:-1], edges[1:])])


@dataclass(frozen=True)
class _ShortRun:
    size_factors: np.ndarray
    batches: np.ndarray
    effects: np.ndarray  # [B, J]
    restrain: batch_effects.Restraint
    n_factors: int
    n_updates: int

    def __call__(
        self, clustered: bool, surplus: int, seed: int, sample: sp.csr_array
    ) -> tuple[float, np.ndarray, np.ndarray]:
        rng, n_first = np.random.default_rng(seed), surplus * self.n_factors
        observed = joined([block_totals(sample, self.batches, len(self.effects))]).by_batch_and_gene
        rates = (observed.sum(0) + 0.1)[:, None] / self.size_factors.sum()
        loadings = rates * rng.gamma(1.0, 1.0, (len(rates), n_first))
        if clustered and 1 < n_first < len(self.batches):
            members = indicator(clusters(self._roots(sample), n_first, rng), n_first)
            depths = members @ indicator(self.batches, len(self.effects), self.size_factors).T
            loadings = ((members @ sample).toarray().T + loadings) / ((depths @ self.effects).T + 1) + 0.01 * rates
        nmf = Nmf(sample, self.size_factors, self.batches, observed, loadings / n_first, self.effects, self.restrain)
        nmf.run(self.n_updates // 2, learn=True)
        if surplus > 1:
            nmf.merge_to(self.n_factors)
        log_likelihood = nmf.run(self.n_updates // 2, learn=True)
        return log_likelihood, nmf.loadings + 1e-3 * rates / self.n_factors, nmf.effects  # genes can miss the sample

    def _roots(self, sample: sp.csr_array) -> np.ndarray:
        """Centered square roots without the effects. What a batch has of its own stays, and so gets a cluster."""
        roots = np.sqrt(sample.toarray() / self.size_factors[:, None].astype(np.float32))
        roots /= np.sqrt(self.effects, dtype=np.float32)[self.batches]
        return roots - roots.mean(0)


def clusters(values: np.ndarray, n_clusters: int, rng: np.random.Generator) -> np.ndarray:
    """k-means on the principal components."""
    basis = rng.standard_normal((values.shape[1], n_clusters + 5), np.float32)
    scores, singular, _ = leading_svd(values.__matmul__, values.T.__matmul__, basis, n_iterations=3)
    points = (scores * singular)[:, :n_clusters].astype(np.float64)
    # scikit-learn's KMeans would set thread limits for the whole process, and these runs go side by side.
    centers = kmeans_plusplus(points, n_clusters, random_state=int(rng.integers(2**32)))[0]
    return vq(points, kmeans(points, centers, thresh=1e-3 * points.std())[0])[0]
