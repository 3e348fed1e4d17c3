"""From a dataset to the variables of the inducing method, at their first values."""

import numpy as np
from sklearn.cluster import KMeans

from nsf._core.counts.summaries import log_factorials
from nsf._core.methods.inducing.backend import tf
from nsf._core.methods.inducing.genes import Genes
from nsf._core.methods.inducing.process import Kernel
from nsf._core.methods.inducing.section import Minibatch, NonspatialFactors, NonspatialPrior, Section, SpatialFactors
from nsf._core.methods.start import Start
from nsf._core.model.centered import center
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.space.geometry import spacing
from nsf.methods import Inducing

_FIRST_LENGTH_SCALE = 2.5  # in gaps between inducing points, which can then carry the field
_FIRST_PURITY = 0.5  # factors share their genes, so a count says less than if it were known whose it is
_LOCATIONS_PER_CENTER = 50  # in the sample for k-means: they place a center to a seventh of its cell


class Variables:
    """The data, in memory, and everything that is learned from them."""

    def __init__(self, data: Dataset, model: Model, start: Start, method: Inducing, seed: int) -> None:
        self.data, self.model, self.n_samples = data, model, method.n_samples
        self.offsets: np.ndarray | None = None
        mean = start.mean_at(data, model)
        if model.nonnegative:
            self.y = data.counts.load()
            variance = data.totals.by_gene / len(data.batches) + 1e-3
            precision = _FIRST_PURITY * data.size_factors[:, None] * np.exp(mean) * start.loadings.sum(0)
        else:
            values = center(data, model)
            self.y, self.offsets = values.values.load(), values.offsets
            variance = values.squares / len(data.batches)
            variance = np.maximum(variance - (start.loadings**2).sum(1), 0.1 * variance + values.smallest_variance)
            precision = np.broadcast_to((1 / variance) @ start.loadings**2, mean.shape)
        self.constant = -log_factorials(self.y) if model.likelihood == "poisson" else 0.0
        # Bounded effects stay as the start has them: gradient steps would trade them for the factors' levels.
        self.genes = Genes(model, start, variance)
        self.shared = list(self.genes.trainable)

        n_spatial = model.n_spatial
        codes = data.sections if n_spatial else np.zeros_like(data.sections)
        self.section_codes = np.unique(codes)
        members = [np.flatnonzero(codes == code) for code in self.section_codes]
        self.spatial = self._spatial(members, method.n_points, seed) if n_spatial else []
        self.adopt_kernel(keep_q=False)
        for factors, rows in zip(self.spatial, members, strict=False):
            factors.start_at(mean[rows, :n_spatial], precision[rows, :n_spatial])
        nonspatial = []
        if n_spatial < model.n_factors:
            prior = NonspatialPrior(mean[:, n_spatial:], learn=model.nonnegative)
            nonspatial = [NonspatialFactors(prior, mean[r, n_spatial:], precision[r, n_spatial:]) for r in members]
            self.shared += prior.trainable
        self.sections = [
            Section(rows, self.genes, self.spatial[i] if self.spatial else None, nonspatial[i] if nonspatial else None)
            for i, rows in enumerate(members)
        ]

    def _spatial(self, members: list[np.ndarray], n_points: int, seed: int) -> list[SpatialFactors]:
        locations, fixed = self.data.locations, self.model.length_scale
        inducing = [
            _inducing(locations.points[locations.sections[code]], n_points, seed) for code in self.section_codes
        ]
        length_scale = locations.frame.length(fixed) or _FIRST_LENGTH_SCALE * spacing(*inducing)
        self.kernel = Kernel(self.model.kernel, self.model.n_spatial, length_scale, learn_length_scale=not fixed)
        points = locations.points[locations.of_observation]
        return [SpatialFactors(self.kernel, points[rows], own) for rows, own in zip(members, inducing, strict=True)]

    def adopt_kernel(self, *, keep_q: bool) -> None:
        """Renew all that depends on the kernel."""
        while True:
            roots = [self.kernel.root(factors.inducing) for factors in self.spatial]
            if all(tf.reduce_all(tf.math.is_finite(root)) for root in roots):
                break
            self.kernel.add_jitter()
        for factors, root in zip(self.spatial, roots, strict=True):
            factors.adopt(root, keep_q=keep_q)

    def minibatch(self, section: Section, rows: np.ndarray, rng: np.random.Generator) -> Minibatch:
        """Some rows of a section, with fresh noise."""
        observations = section.observations[rows]
        y, batches = self.y[observations].toarray(), self.data.batches[observations]
        if self.offsets is not None:
            y -= self.offsets[batches]
        noise = rng.standard_normal((self.n_samples, len(rows), self.model.n_factors), np.float32)
        size_factors = self.data.size_factors[observations].astype(np.float32)
        return Minibatch(*map(tf.constant, (rows.astype(np.int32), y, size_factors, batches.astype(np.int32), noise)))


def _inducing(points: np.ndarray, n_points: int, seed: int) -> np.ndarray:
    if len(points) <= n_points:
        return points
    sample = np.random.default_rng(seed).permutation(points)[: _LOCATIONS_PER_CENTER * n_points]
    return KMeans(n_points, n_init=1, max_iter=30, random_state=seed % 2**32).fit(sample).cluster_centers_.round(6)
