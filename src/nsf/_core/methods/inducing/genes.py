"""What all sections share: loadings, dispersions and batch effects, and the likelihood that they define."""

from typing import Any

import numpy as np

from nsf._core.counts.negative_binomial import FIRST_SHAPE, SHAPE_RANGE
from nsf._core.methods.inducing.backend import tf, tfp
from nsf._core.methods.start import Start
from nsf._core.model.definition import Model
from nsf._core.model.loadings import FLOOR


class Genes:
    """The parameters of p(y | f)."""

    def __init__(self, model: Model, start: Start, variance: np.ndarray) -> None:
        self.model = model
        # Each gene in its own unit, so that one step size suits rare and abundant ones.
        unit = np.sqrt((start.loadings**2).mean(1, keepdims=True)) + 1e-12
        self._unit = tf.constant(unit, tf.float32)
        self._loadings = tf.Variable(start.loadings / unit, dtype=tf.float32)
        effects = start.batch_terms if model.nonnegative else np.ones(1)
        self.log_effects, self._has_effects = tf.constant(np.log(effects), tf.float32), bool((effects != 1).any())
        gaussian = model.likelihood == "gaussian"
        dispersion = variance if gaussian else np.full(len(unit), FIRST_SHAPE)
        self.log_dispersion = tf.Variable(np.log(dispersion), dtype=tf.float32)
        self._range = np.log([1e-3 * variance, 1e3 * variance] if gaussian else SHAPE_RANGE).astype(np.float32)
        self.trainable = [self._loadings] * (not model.is_fixed)
        self.trainable += [self.log_dispersion] * (model.likelihood != "poisson")

    def loadings(self) -> Any:
        """W, [J, L]."""
        return self._unit * self._loadings

    def log_likelihood(self, y: Any, draws: Any, size_factors: Any, batches: Any) -> Any:
        """The mean over draws of f [samples, n, L] of Σ log p(y | f). For the Poisson it lacks −Σ log y!."""
        mean = tf.einsum("snl,jl->snj", tf.exp(draws) if self.model.nonnegative else draws, self.loadings())
        if self.model.nonnegative:
            exposure = size_factors[:, None]
            if self._has_effects:
                exposure *= tf.gather(tf.exp(self.log_effects), batches)
            mean = exposure * (mean + FLOOR * self._unit[:, 0])  # a rare gene's loadings may all be zero
        match self.model.likelihood:
            case "poisson":
                terms = y * tf.math.log(mean) - mean
            case "gaussian":
                terms = tfp.distributions.Normal(mean, tf.exp(self.log_dispersion / 2)).log_prob(y)
            case "nb":
                logits = tf.math.log(mean) - self.log_dispersion
                terms = tfp.distributions.NegativeBinomial(tf.exp(self.log_dispersion), logits).log_prob(y)
        return tf.reduce_sum(tf.reduce_mean(tf.reduce_sum(terms, -1), 0))

    def project(self) -> None:
        """Back into the allowed region after a step."""
        if self.model.nonnegative:
            self._loadings.assign(tf.maximum(self._loadings, 0))
        self.log_dispersion.assign(tf.clip_by_value(self.log_dispersion, *self._range))
