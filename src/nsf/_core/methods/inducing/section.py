"""The variational parameters of one section, and its part of the ELBO."""

from typing import Any, NamedTuple

import numpy as np

from nsf._core.methods.inducing.backend import tf, tfp
from nsf._core.methods.inducing.genes import Genes
from nsf._core.methods.inducing.process import Kernel, Whitened, kl_divergence, marginals
from nsf._core.runtime import chunks
from nsf._core.space.field import bounding_box, design


class Minibatch(NamedTuple):
    """Some observations of a section."""

    rows: Any  # within the section, [n]
    y: Any  # [n, J]
    size_factors: Any  # [n]
    batches: Any  # [n]
    noise: Any  # standard normal, [samples, n, L]


class SpatialFactors:
    """f = trend + Gaussian process, known through the inducing values."""

    def __init__(self, kernel: Kernel, points: np.ndarray, inducing: np.ndarray) -> None:
        self.kernel, self.box = kernel, bounding_box(points)
        self.points, self.inducing = tf.constant(points), tf.constant(inducing)
        self.design = tf.constant(design(points, self.box), tf.float32)
        n_spatial, n, m = kernel.log_amplitude.shape[0], len(points), len(inducing)
        self.q = Whitened(n_spatial, m)
        self.coefficients = tf.Variable(tf.zeros([self.design.shape[1], n_spatial]))
        self.trainable = [*self.q.trainable, self.coefficients]
        # Kept from one kernel update to the next.
        self.root = tf.Variable(tf.zeros([n_spatial, m, m]), trainable=False)
        self.projection = tf.Variable(tf.zeros([n_spatial, n, m]), trainable=False)
        self.leftover = tf.Variable(tf.zeros([n_spatial, n]), trainable=False)

    def start_at(self, mean: np.ndarray, precision: np.ndarray) -> None:
        """Smooth some first values [n, T]."""
        self.coefficients[0].assign(mean.mean(0).astype(np.float32))
        # The part of f that the inducing values leave open acts as more noise.
        precision = 1 / (1 / (precision.T + 1e-9) + self.leftover.numpy())
        self.q.condition(tf.convert_to_tensor(self.projection), (mean - mean.mean(0)).T, precision)

    def adopt(self, root: Any, *, keep_q: bool) -> None:
        """Take up a changed kernel. With `keep_q`, q(u) stays as it is, which changes its whitened form."""
        if keep_q:
            self.q.assign(*self._rewhitened(root))
        self.root.assign(root)
        for rows in chunks.cut(len(self.points), chunks.ENTRIES // len(self.inducing)):
            projection, leftover = self.kernel.project(root, self.inducing, self.points[rows])
            self.projection[:, rows].assign(projection)
            self.leftover[:, rows].assign(leftover)

    def posterior(self, rows: Any, *, through_kernel: bool = False) -> tuple[Any, Any, Any]:
        """Mean and variance [n, T], and KL(q(u) ‖ p(u)). `through_kernel` makes them functions of the kernel."""
        if through_kernel:
            root = self.kernel.root(self.inducing)
            whitened = self._rewhitened(root)
            projected = self.kernel.project(root, self.inducing, tf.gather(self.points, rows))
        else:
            whitened = self.q.mean, self.q.scale()
            projected = tf.gather(self.projection, rows, axis=1), tf.gather(self.leftover, rows, axis=1)
        residual, variance = marginals(*projected, *whitened)
        return tf.gather(self.design, rows) @ self.coefficients + residual, variance, kl_divergence(*whitened)

    def _rewhitened(self, root: Any) -> tuple[Any, Any]:
        both = tf.linalg.triangular_solve(root, self.root @ tf.concat([self.q.mean[..., None], self.q.scale()], -1))
        return both[..., 0], both[..., 1:]


class NonspatialPrior:
    """N(m_l, s_l²), the same in all sections."""

    def __init__(self, mean: np.ndarray, *, learn: bool) -> None:
        self.center = tf.Variable(mean.mean(0) * learn, dtype=tf.float32)
        self.log_sd = tf.Variable(tf.zeros(mean.shape[1]))
        self.trainable = [self.center, self.log_sd] * learn


class NonspatialFactors:
    """Mean-field q(h) = N(δ, ω)."""

    def __init__(self, prior: NonspatialPrior, mean: np.ndarray, precision: np.ndarray) -> None:
        self.prior = prior
        self.mean = tf.Variable(mean, dtype=tf.float32)
        self.log_sd = tf.Variable(-np.log1p(precision) / 2, dtype=tf.float32)
        self.trainable = [self.mean, self.log_sd]

    def posterior(self, rows: Any) -> tuple[Any, Any, Any]:
        """Mean and variance [n, L − T], and the KL divergence of these rows."""
        q = tfp.distributions.Normal(tf.gather(self.mean, rows), tf.exp(tf.gather(self.log_sd, rows)))
        p = tfp.distributions.Normal(self.prior.center, tf.exp(self.prior.log_sd))
        return q.loc, q.scale**2, tf.reduce_sum(q.kl_divergence(p))


class Section:
    """One piece of tissue with its own spatial field."""

    def __init__(
        self,
        observations: np.ndarray,
        genes: Genes,
        spatial: SpatialFactors | None,
        nonspatial: NonspatialFactors | None,
    ) -> None:
        self.observations, self.genes, self.spatial, self.nonspatial = observations, genes, spatial, nonspatial
        self.trainable = [v for part in (spatial, nonspatial) if part is not None for v in part.trainable]

    def posterior(self, rows: Any, *, through_kernel: bool = False) -> tuple[Any, Any, Any]:
        """Mean and variance [n, L], and these rows' part of the KL terms."""
        parts = []
        if self.spatial is not None:
            mean, variance, kl = self.spatial.posterior(rows, through_kernel=through_kernel)
            parts.append((mean, variance, kl * tf.cast(tf.size(rows), tf.float32) / len(self.observations)))
        if self.nonspatial is not None:
            parts.append(self.nonspatial.posterior(rows))
        means, variances, kls = zip(*parts, strict=True)
        return tf.concat(means, 1), tf.concat(variances, 1), sum(kls)

    def elbo(self, batch: Minibatch, *, through_kernel: bool = False) -> Any:
        """The minibatch's part of the ELBO. The parts of an epoch add up to the whole."""
        mean, variance, kl = self.posterior(batch.rows, through_kernel=through_kernel)
        draws = mean + tf.sqrt(variance + 1e-12) * batch.noise  # [samples, n, L]
        return self.genes.log_likelihood(batch.y, draws, batch.size_factors, batch.batches) - kl
