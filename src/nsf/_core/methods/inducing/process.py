"""Sparse variational Gaussian processes, all spatial factors at once."""

from typing import Any

import numpy as np

from nsf._core.methods.inducing.backend import tf, tfp

_NAMED = {
    "matern12": "MaternOneHalf",
    "matern32": "MaternThreeHalves",
    "matern52": "MaternFiveHalves",
    "rbf": "ExponentiatedQuadratic",
}
_FIRST_JITTER, _LARGEST_JITTER = 1e-5, 0.1  # from what float32 resolves, to what would pass for a nugget


def instantiate(kernel: Any) -> Any:
    """A TFP kernel from a name, a class or a kernel."""
    kernels = tfp.math.psd_kernels
    kernel = getattr(kernels, _NAMED[kernel]) if isinstance(kernel, str) else kernel
    if isinstance(kernel, type) and issubclass(kernel, kernels.PositiveSemidefiniteKernel):
        try:
            kernel = kernel()
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{kernel.__name__} needs arguments ({error}). Pass an instance with float64 parameters as `kernel`."
            ) from error
    if not isinstance(kernel, kernels.PositiveSemidefiniteKernel):
        raise ValueError(f"kernel={kernel!r} is not a kernel. Choose from {list(_NAMED)}, or pass a TFP kernel class.")
    return kernel


def name_of(kernel: Any) -> str | None:
    """The name of a kernel that is one of the named four, given as a name or as a class."""
    if isinstance(kernel, str):
        return kernel
    return next((name for name, kind in _NAMED.items() if kernel is getattr(tfp.math.psd_kernels, kind)), None)


class Kernel:
    """amplitude² k(x / ℓ, x' / ℓ) for any TFP kernel k, with an amplitude and a length scale for each factor."""

    def __init__(self, kernel: Any, n_spatial: int, length_scale: float, *, learn_length_scale: bool) -> None:
        self.base = instantiate(kernel)
        self.log_length_scale = tf.Variable(np.full(n_spatial, np.log(length_scale)), dtype=tf.float32)
        self.log_amplitude = tf.Variable(tf.zeros(n_spatial))
        self.jitter = tf.Variable(_FIRST_JITTER, dtype=tf.float64, trainable=False)
        self.trainable = [self.log_amplitude, self.log_length_scale][: 1 + learn_length_scale]

    def root(self, inducing: Any) -> Any:
        """chol(K_uu), [T, M, M]. It is factored in float64."""
        jitter = self.jitter * tf.eye(inducing.shape[0], dtype=tf.float64)
        root = tf.linalg.cholesky(self._correlation(inducing, inducing) + jitter)
        return tf.exp(self.log_amplitude)[:, None, None] * tf.cast(root, tf.float32)

    def project(self, root: Any, inducing: Any, points: Any) -> tuple[Any, Any]:
        """Aᵀ for A = chol(K_uu)⁻¹ K_uf, [T, n, M], and the variance that the inducing values leave, [T, n]."""
        variance, scaled = tf.exp(2 * self.log_amplitude)[:, None], self._scaled(points)
        cross = variance[..., None] * tf.cast(self._correlation(inducing, points), tf.float32)
        projection = tf.linalg.matrix_transpose(tf.linalg.triangular_solve(root, cross))
        prior = variance * tf.cast(self.base.apply(scaled, scaled, example_ndims=1), tf.float32)
        return projection, tf.maximum(prior - tf.reduce_sum(projection**2, -1), 0)

    def add_jitter(self) -> None:
        """After a failed factorization. A smaller step could not mend an ill-conditioned kernel."""
        if self.jitter >= _LARGEST_JITTER:
            raise FloatingPointError(
                "The kernel matrix is not positive definite, even with much jitter. "
                "Use kernel='matern32', a shorter length_scale or fewer inducing points."
            )
        self.jitter.assign(10 * self.jitter)

    def _correlation(self, left: Any, right: Any) -> Any:
        return (1 - self.jitter) * tf.cast(self.base.matrix(self._scaled(left), self._scaled(right)), tf.float64)

    def _scaled(self, points: Any) -> Any:
        scaled = points * tf.cast(tf.exp(-self.log_length_scale), tf.float64)[:, None, None]
        return tf.cast(scaled, self.base.dtype or tf.float64)


class Whitened:
    """q(u) = N(mean function + chol(K_uu) μ, chol(K_uu) S Sᵀ chol(K_uu)ᵀ), with a lower triangular S."""

    def __init__(self, n_spatial: int, n_points: int) -> None:
        self.mean = tf.Variable(tf.zeros([n_spatial, n_points]))  # μ
        self._log_diagonal = tf.Variable(tf.zeros([n_spatial, n_points]))
        # Adam moves every entry by about the same amount. This unit makes a whole row move by that much.
        self._below, self._unit = tf.Variable(tf.zeros([n_spatial, n_points, n_points])), n_points**-0.5
        self.trainable = [self.mean, self._log_diagonal, self._below]

    def scale(self) -> Any:
        """S, [T, M, M]."""
        lower = tf.linalg.set_diag(tf.linalg.band_part(self._below, -1, 0) * self._unit, tf.ones_like(self.mean))
        return tf.exp(self._log_diagonal)[..., None] * lower

    def assign(self, mean: Any, scale: Any) -> None:
        """Set μ and S."""
        diagonal = tf.linalg.diag_part(scale)
        self.mean.assign(mean)
        self._log_diagonal.assign(tf.math.log(diagonal))
        self._below.assign(scale / (diagonal[..., None] * self._unit))

    def condition(self, projection: Any, values: Any, precision: Any) -> None:
        """Become the posterior after seeing `values` [T, n] with Gaussian noise of a given precision."""
        means, scales = [], []
        for a, value, weight in zip(projection, values, precision, strict=True):
            a, value, weight = (tf.cast(x, tf.float64) for x in (a, value, weight))
            identity = tf.eye(a.shape[1], dtype=tf.float64)
            # Factoring in reverse order makes the inverse's factor lower triangular.
            upper = tf.linalg.cholesky((identity + tf.matmul(a * weight[:, None], a, transpose_a=True))[::-1, ::-1])
            scale = tf.linalg.triangular_solve(tf.transpose(upper[::-1, ::-1]), identity)
            pull = tf.linalg.matvec(a, weight * value, transpose_a=True)
            means.append(tf.linalg.matvec(scale, tf.linalg.matvec(scale, pull, transpose_a=True)))
            scales.append(scale)
        self.assign(tf.cast(means, tf.float32), tf.cast(scales, tf.float32))


def marginals(projection: Any, leftover: Any, mean: Any, scale: Any) -> tuple[Any, Any]:
    """The mean less the mean function, Aᵀμ, and the variance, k − ‖A‖² + ‖SᵀA‖²; both [n, T]."""
    variance = leftover + tf.reduce_sum((projection @ scale) ** 2, -1)
    return tf.transpose(tf.reduce_sum(projection * mean[:, None], -1)), tf.transpose(variance)


def kl_divergence(mean: Any, scale: Any) -> Any:
    """KL(N(μ, S Sᵀ) ‖ N(0, I)), which equals KL(q(u) ‖ p(u)), summed over the factors."""
    log_det = 2 * tf.math.log(tf.linalg.diag_part(scale))
    return tf.reduce_sum(tf.reduce_sum(scale**2, -1) + mean**2 - 1 - log_det) / 2
