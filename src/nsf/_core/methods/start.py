"""Where a fit begins: NMF for the nonnegative models, SVD for the real-valued ones."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle

import numpy as np
from scipy.cluster.vq import kmeans, vq
from sklearn.cluster import kmeans_plusplus

from nsf._core.counts.blocks import ENTRIES_PER_BLOCK
from nsf._core.methods.nmf import FEW_UPDATES, Nmf
from nsf._core.methods.training import SHORT, Effort
from nsf._core.model import batch_effects
from nsf._core.model.centered import Centered, as_modeled, center
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.model.expectation import Expectation
from nsf._core.model.sampling import LARGE, Sample, evenly, on_sample, patches
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import indicator, leading_svd
from nsf._core.space import moran

# Whether a short run starts from clusters or at random, and with how many times too many factors before it merges
# them. No recipe wins everywhere: clusters suit cell types, and chance suits patterns that overlap.
_RECIPES = ((True, 2), (False, 2), (True, 1), (True, 1))
_RUN_NONZEROS = 700_000  # of a short run, which then takes a fraction of a second
_MOST_TIMES = 3  # its rows, for so many batches or more; and the number of runs, on large data
_ROWS_FOR_MORE_RUNS = 15_000  # the longer the fit, the more its start is worth
_SHRINKAGE = 0.2  # toward a factor's mean, since NMF leaves zeros whose logarithm would take long to rise


@dataclass(frozen=True)
class Start:
    """First values, with the spatial factors first."""

    loadings: np.ndarray  # [J, L]
    batch_terms: np.ndarray  # effects, or the offsets of a real-valued model, [B, J]
    level: np.ndarray | float = 1.0  # the mean of nonnegative factors, [L]
    mean: np.ndarray | None = None  # of the latent factors, if it was made on all rows, [N, L]
    kernels: np.ndarray | None = None  # as in `Hyperparameters`, if a sample has told them
    shapes: np.ndarray | None = None  # the same for those of a negative binomial, [J]

    def mean_at(self, data: Dataset, model: Model) -> np.ndarray:
        """[N, L]. If it is made anew, each row's depends on that row alone, so shards agree where they overlap."""
        if self.mean is not None:
            return self.mean
        if model.nonnegative:
            return _logged(Nmf(data, Expectation(self.loadings, self.batch_terms)).fit_factors(FEW_UPDATES), self.level)
        values = Centered(as_modeled(data.counts, data.size_factors, model), self.batch_terms, data.batches)
        return values.times(np.linalg.pinv(self.loadings).T)


def of(data: Dataset, model: Model, effort: Effort, seed: int, effects: np.ndarray | None = None) -> Start:
    """From all rows or, if they are many, from a sample. `effects` are a better guess than the batches' totals give."""
    if data.is_small:
        return _of_all(data, model, effort, seed, effects)
    return on_sample(partial(_of_sample, model, effort, seed, effects), data, patches(data, LARGE))


def _of_sample(model: Model, effort: Effort, seed: int, effects: np.ndarray | None, sample: Sample) -> Start:
    return replace(_of_all(sample.data, model, effort, seed, effects), mean=None)


def _of_all(data: Dataset, model: Model, effort: Effort, seed: int, effects: np.ndarray | None) -> Start:
    if model.is_fixed:
        return _fixed(data, model)
    if not model.nonnegative:
        return _principal_components(center(data, model), model.n_factors, seed)
    # With no effects at first, each batch would get its own copy of the largest factor.
    effects = batch_effects.of_totals(data.totals.by_batch_and_gene) if effects is None else effects
    nmf = Nmf(data, _best_short_run(data, effects, model.n_factors, effort, seed))
    nmf.fit_factors(FEW_UPDATES)
    nmf.fit_all(FEW_UPDATES, strict=effort.holds_effects)
    level = nmf.factors.mean(0, dtype=np.float64)
    mean = _logged(nmf.factors / level, 1.0)
    order = _smoothest_first(data, mean) if model.is_hybrid else slice(None)
    return Start((nmf.genes.loadings * level)[:, order], nmf.genes.effects, mean=mean[:, order])


def _fixed(data: Dataset, model: Model) -> Start:
    loadings = np.column_stack([factor.loadings for factor in model.factors])
    if not model.nonnegative:
        return Start(loadings, center(data, model).offsets)
    nmf = Nmf(data, Expectation(loadings, np.ones((data.n_batches, len(loadings)))))
    nmf.fit_factors(FEW_UPDATES)
    for _ in range(FEW_UPDATES * model.is_new_batch):
        nmf.fit_effects()
        nmf.fit_factors(2)
    level = nmf.factors.mean(0, dtype=np.float64)
    return Start(*nmf.genes, level, _logged(nmf.factors, level))


def _principal_components(values: Centered, n_factors: int, seed: int) -> Start:
    """With unit variance."""
    n_observations, n_genes = values.shape
    basis = np.random.default_rng(seed).normal(size=(n_genes, min(n_factors + 10, n_genes)))
    scores, singular, basis = leading_svd(values.times, values.transposed_times, basis, n_iterations=6)
    top, scale = slice(n_factors), np.sqrt(n_observations)
    return Start(basis[:, top] * singular[top] / scale, values.offsets, mean=scores[:, top] * scale)


def _logged(factors: np.ndarray, level: np.ndarray | float) -> np.ndarray:
    return np.log((1 - _SHRINKAGE) * factors + _SHRINKAGE * level)


def _smoothest_first(data: Dataset, mean: np.ndarray) -> np.ndarray:
    return np.argsort(-moran.morans_i(data.locations.graph, data.locations.average(np.exp(mean))), kind="stable")


def _best_short_run(data: Dataset, effects: np.ndarray, n_factors: int, effort: Effort, seed: int) -> Expectation:
    """They share a sample of single rows, so that no small region is left out. The smaller it is, the more updates."""
    rng, (n_rows, n_genes) = np.random.default_rng(seed), data.counts.shape
    row_nonzeros = max(data.totals.nonzeros_by_gene.sum(), 1) / n_rows
    size = min(max(_RUN_NONZEROS / row_nonzeros, 50 * n_factors), effort.start_rows, ENTRIES_PER_BLOCK / n_genes)
    size = max(size * min(data.n_batches, _MOST_TIMES), 4 * n_factors)  # a batch's own factors need its own rows
    by_place = np.arange(n_rows) if data.coords is None else np.argsort(data.locations.of_observation, kind="stable")
    rows = by_place[evenly(n_rows, int(size), places=rng.random(int(size), np.float32))]
    n_updates = min(SHORT.start_updates * max(_RUN_NONZEROS / (len(rows) * row_nonzeros), 1), effort.start_updates)
    times = int(np.clip(n_rows / _ROWS_FOR_MORE_RUNS, 1, _MOST_TIMES))
    run = partial(_short_run, effects, n_factors, int(n_updates) * min(times, 2), effort.holds_effects)
    return on_sample(partial(_best_of, run, rng.integers(2**32, size=effort.n_starts * times)), data, rows)


def _best_of(run: partial, seeds: np.ndarray, sample: Sample) -> Expectation:
    return max(threads.run(partial(run, sample), cycle(_RECIPES), seeds), key=lambda result: result[0])[1]


def _short_run(
    effects: np.ndarray, n_factors: int, n_updates: int, strict: bool, sample: Sample, recipe: tuple, seed: int
) -> tuple[float, Expectation]:
    """Its log likelihood, and what it says about the genes."""
    (clustered, surplus), data, rng = recipe, sample.data, np.random.default_rng(seed)
    rates, n_first = (data.totals.by_gene + 0.1)[:, None] / data.size_factors.sum(), surplus * n_factors
    loadings = rates * rng.gamma(1.0, 1.0, (len(rates), n_first))
    if clustered and 1 < n_first < len(data.batches):
        members = indicator(clusters(_roots(sample, effects), n_first, rng), n_first)
        depths = members @ indicator(data.batches, data.n_batches, data.size_factors).T
        loadings = ((members @ sample.counts).toarray().T + loadings) / ((depths @ effects).T + 1) + 0.01 * rates
    nmf = Nmf(data, Expectation(loadings / n_first, effects))
    nmf.fit_all(n_updates // 2, strict=strict)
    if surplus > 1:
        nmf.merge_to(n_factors)
    log_likelihood = nmf.fit_all(n_updates // 2, strict=strict)
    loadings = nmf.genes.loadings + 1e-3 * rates / n_factors  # genes can miss the sample
    return log_likelihood, nmf.genes._replace(loadings=loadings)


def _roots(sample: Sample, effects: np.ndarray) -> np.ndarray:
    """Centered square roots without the effects. What a batch has of its own stays, and so gets a cluster."""
    roots = np.sqrt(sample.counts.toarray() / sample.data.size_factors[:, None].astype(np.float32))
    roots /= np.sqrt(effects, dtype=np.float32)[sample.data.batches]
    return roots - roots.mean(0)


def clusters(values: np.ndarray, n_clusters: int, rng: np.random.Generator) -> np.ndarray:
    """k-means on the principal components."""
    basis = rng.standard_normal((values.shape[1], n_clusters + 5), np.float32)
    scores, singular, _ = leading_svd(values.__matmul__, values.T.__matmul__, basis, n_iterations=3)
    points = (scores * singular)[:, :n_clusters].astype(np.float64)
    # scikit-learn's KMeans would set thread limits for the whole process, and these runs go side by side.
    centers = kmeans_plusplus(points, n_clusters, random_state=int(rng.integers(2**32)))[0]
    return vq(points, kmeans(points, centers, thresh=1e-3 * points.std())[0])[0]
