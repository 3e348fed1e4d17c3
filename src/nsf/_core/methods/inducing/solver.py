"""Stochastic gradient ascent on the ELBO."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from nsf._core.methods.inducing.backend import Adam, limit_threads, tf
from nsf._core.methods.inducing.field import InducingField
from nsf._core.methods.inducing.process import name_of
from nsf._core.methods.inducing.section import Minibatch, Section
from nsf._core.methods.inducing.variables import Variables
from nsf._core.methods.neighbors.field import KrigingField
from nsf._core.methods.start import Start
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.model.fitted import Fit, Posterior
from nsf._core.space.field import Field, Trend
from nsf.methods import Inducing

_ROUND = 10  # epochs between updates of the kernel, each of which costs a new factorization
_KERNEL_SPEED = 2.0  # its steps are few, so they are longer
_SLOWDOWN = 0.3  # of the step, each time that the ELBO is level or diverges
_N_SLOWDOWNS, _N_RETREATS = 3, 7  # it has converged at a fortieth of the first step, and gives up at a five-thousandth


class InducingSolver:
    """The state of a fit by the inducing method."""

    def __init__(self, data: Dataset, model: Model, start: Start, method: Inducing, seed: int) -> None:
        limit_threads()
        self.method, self.seed, self.max_iter = method, seed, method.max_iter
        self.variables = variables = Variables(data, model, start, method, seed)
        self._rate = tf.Variable(method.learning_rate, dtype=tf.float32, trainable=False)
        self._saved: list[Any] = []
        # Each section has an optimizer of its own, so a step costs the same however many sections there are.
        shared = self._ascent(variables.shared)
        self._steps = [self._compile_step(section, shared) for section in variables.sections]
        if variables.spatial:
            self._kernel_ascent = self._ascent(variables.kernel.trainable, _KERNEL_SPEED, beta_1=0.5, beta_2=0.9)
            self._kernel_gradients = [self._compile_kernel_gradient(section) for section in variables.sections]
            self._saved.append(variables.kernel.jitter)
        self.elbo: list[float] = []
        self.slowdowns = self.retreats = 0
        self.converged = False
        self._good = dict(self.state())

    def advance(self) -> None:
        """One round of epochs. After a divergence, again from the last good state with a smaller step."""
        while not self._round():
            retreats = self.retreats + 1
            self.restore(self._good)
            self.retreats = retreats
            if retreats > _N_RETREATS:
                raise FloatingPointError(
                    f"The fit diverged {retreats} times, each time with a smaller step. Lower Inducing(learning_rate=) "
                    "further, use kernel='matern32' with a learned length scale, or use method='neighbors'."
                )
        if len(self.elbo) > _ROUND:
            before, now = np.mean(np.reshape(self.elbo[-2 * _ROUND :], (2, -1))[:, _ROUND // 2 :], axis=1)
            self.slowdowns += self.method.tol > 0 and now - before < self.method.tol * abs(now)
        self.converged = self.slowdowns >= _N_SLOWDOWNS
        self._good = dict(self.state())

    def _round(self) -> bool:
        variables, rng = self.variables, np.random.default_rng([self.seed, len(self.elbo)])
        self._rate.assign(self.method.learning_rate * _SLOWDOWN ** (self.slowdowns + self.retreats))
        if variables.spatial and self.elbo and not self._update_kernel(rng):
            return False
        values = []
        for _ in range(_ROUND):
            work = [(i, rows) for i, section in enumerate(variables.sections) for rows in self._split(section, rng)]
            parts = [
                float(self._steps[i](variables.minibatch(variables.sections[i], rows, rng)))
                for i, rows in (work[k] for k in rng.permutation(len(work)))
            ]
            values.append(sum(parts) + variables.constant)
            if not np.isfinite(values[-1]):
                return False
        last = self.elbo[-1] if self.elbo else values[0]
        if values[-1] < last - abs(last) - len(variables.data.batches):
            return False
        self.elbo += values
        return True

    def _split(self, section: Section, rng: np.random.Generator) -> list[np.ndarray]:
        n = len(section.observations)
        return np.array_split(rng.permutation(n), -(-n // self.method.batch_size))

    def _update_kernel(self, rng: np.random.Generator) -> bool:
        """One step with q(u) held fixed, on a minibatch of each section."""
        gradients = [
            gradient(self.variables.minibatch(section, self._split(section, rng)[0], rng))
            for section, gradient in zip(self.variables.sections, self._kernel_gradients, strict=True)
        ]
        total = np.sum(gradients, axis=0)
        if finite := bool(np.isfinite(total).all()):
            self._kernel_ascent(list(tf.constant(total)))
            self.variables.adopt_kernel(keep_q=True)
        return finite

    def _ascent(self, trainable: list[Any], speed: float = 1.0, **options: float) -> Callable[[list[Any]], None]:
        optimizer = Adam(1.0, jit_compile=False, **({"beta_2": 0.99} | options))
        optimizer.build(trainable)
        self._saved += [*trainable, *optimizer.variables]

        def ascend(gradients: list[Any]) -> None:
            if trainable:
                optimizer.learning_rate.assign(speed * self._rate)
                optimizer.apply_gradients(zip([-tf.convert_to_tensor(g) for g in gradients], trainable, strict=True))

        return ascend

    def _compile_step(self, section: Section, shared_ascent: Callable[[list[Any]], None]) -> Callable[[Minibatch], Any]:
        genes, shared, own_ascent = self.variables.genes, self.variables.shared, self._ascent(section.trainable)

        def step(batch: Minibatch) -> Any:
            with tf.GradientTape() as tape:
                elbo = section.elbo(batch)
            shared_gradients, own_gradients = tape.gradient(elbo, [shared, section.trainable])
            shared_ascent(shared_gradients)
            own_ascent(own_gradients)
            genes.project()
            return elbo

        return _compiled(step)

    def _compile_kernel_gradient(self, section: Section) -> Callable[[Minibatch], Any]:
        trainable = self.variables.kernel.trainable

        def gradient(batch: Minibatch) -> Any:
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(trainable)
                elbo = section.elbo(batch, through_kernel=True) * len(section.observations) / batch.y.shape[0]
            return tape.gradient(elbo, trainable, unconnected_gradients="zero")

        return _compiled(gradient)

    def state(self) -> Iterable[tuple[str, np.ndarray]]:
        """All that the next round depends on."""
        counters = {"elbo": np.array(self.elbo), "counters": np.array([self.slowdowns, self.retreats])}
        return (counters | {str(i): variable.numpy() for i, variable in enumerate(self._saved)}).items()

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go back to a `state`."""
        self.elbo, (self.slowdowns, self.retreats) = state["elbo"].tolist(), state["counters"].tolist()
        for i, variable in enumerate(self._saved):
            variable.assign(state[str(i)])
        self.variables.adopt_kernel(keep_q=False)
        self._good = dict(state)

    def result(self) -> Fit:
        """The fit after the last whole round."""
        self.restore(self._good)
        variables, genes, model = self.variables, self.variables.genes, self.variables.model
        mean, variance = np.empty((2, len(variables.data.batches), model.n_factors), np.float32)
        for section in variables.sections:
            for rows in self._split(section, np.random.default_rng(0)):
                mean[section.observations[rows]], variance[section.observations[rows]], _ = section.posterior(rows)
        dispersion = np.exp(genes.log_dispersion, dtype=np.float64)
        return Fit(
            link=model.link,
            posterior=Posterior(mean, variance),
            loadings=genes.loadings().numpy().astype(np.float64),
            batch_terms=np.exp(genes.log_effects, dtype=np.float64) if variables.offsets is None else variables.offsets,
            dispersion=np.full_like(dispersion, np.inf) if model.likelihood == "poisson" else dispersion,
            field=self._field(Posterior(mean, variance)) if variables.spatial else None,
            elbo=np.array(self.elbo),
            converged=self.converged,
        )

    def _field(self, posterior: Posterior) -> Field:
        variables, kernel, n_spatial = self.variables, self.variables.kernel, self.variables.model.n_spatial
        locations, spatial, codes = variables.data.locations, variables.spatial, variables.section_codes
        n_sections, n_dimensions = locations.frame.origins.shape
        trend = Trend(np.zeros((n_sections, 2, n_dimensions)), np.zeros((n_sections, 1 + n_dimensions, n_spatial)))
        trend.boxes[codes] = [factors.box for factors in spatial]
        trend.coefficients[codes] = [factors.coefficients.numpy() for factors in spatial]
        length_scale, amplitude = np.exp([kernel.log_length_scale, kernel.log_amplitude], dtype=np.float64)
        common = {"frame": locations.frame, "trend": trend, "length_scale": length_scale, "amplitude": amplitude}
        if (name := name_of(variables.model.kernel)) is None:
            # Code cannot be stored, so such a fit predicts by interpolating its values at the fitted locations.
            mean, variance = (locations.average(a[:, :n_spatial]) for a in (posterior.mean, posterior.variance))
            mean -= np.vstack([trend.at(locations.points[part], s) for s, part in enumerate(locations.sections)])
            return KrigingField(
                **common,
                points=locations.points,
                edges=locations.edges,
                kernel="",
                nugget=np.zeros(n_spatial),
                residual=mean,
                variance=variance,
            )
        sizes = np.zeros(n_sections, int)
        sizes[codes] = [len(factors.inducing) for factors in spatial]
        scales = [np.moveaxis(factors.q.scale().numpy(), 0, -1) for factors in spatial]
        return InducingField(
            **common,
            points=np.vstack([factors.inducing for factors in spatial]),
            edges=np.append(0, sizes.cumsum()),
            kernel=name,
            nugget=np.full(n_spatial, kernel.jitter.numpy()),
            whitened_mean=np.vstack([factors.q.mean.numpy().T for factors in spatial]),
            whitened_scale=np.vstack([np.pad(s, [(0, 0), (0, sizes.max() - len(s)), (0, 0)]) for s in scales]),
        )


def _compiled(function: Callable[[Minibatch], Any]) -> Callable[[Minibatch], Any]:
    """One graph for each size of minibatch, made by hand because TensorFlow warns of "retracing" across fits."""
    traced, graphs = tf.function(function, autograph=False), {}

    def call(batch: Minibatch) -> Any:
        if len(batch.rows) not in graphs:
            graphs[len(batch.rows)] = traced.get_concrete_function(batch)
        return graphs[len(batch.rows)](batch)

    return call
