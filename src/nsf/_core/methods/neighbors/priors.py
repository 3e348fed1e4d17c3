"""The priors turn sites into posterior means and variances. Each looks after some columns of the factors."""

from dataclasses import dataclass

import numpy as np

from nsf._core.methods.neighbors.graph import Graph, build
from nsf._core.methods.neighbors.kernel_search import KernelSearch
from nsf._core.methods.neighbors.precision import Precision, conjugate_gradients
from nsf._core.methods.neighbors.sites import Sites
from nsf._core.methods.neighbors.vecchia import dot
from nsf._core.model.definition import Model
from nsf._core.runtime.jit import compiled
from nsf._core.runtime.lanes import WIDTH
from nsf._core.space.geometry import Locations
from nsf._core.space.trend import bounding_box, design

_LARGEST_STEP = 1.0
_LARGEST_MEAN = 30.0
_VARIANCE_RANGE = (0.1, 4.0)  # on shallow counts s² would go to zero and flatten the factor
_SLOPE_PRECISION = 1.0
_PATCHES, _GRADED_PATCHES = 12, 6  # a graded fit has a kernel for every factor, not for half of them


class Prior:
    """Holds the posterior of its columns as [rows, 8], with momentum on the mean."""

    saved: tuple[str, ...] = ("mean", "settled", "variance")

    def __init__(self, columns: slice, rows: np.ndarray, mean: np.ndarray) -> None:
        self.columns, self.rows = columns, rows  # `rows` is the row here of each observation
        self.restart(mean)

    def restart(self, mean: np.ndarray) -> None:
        """Begin at this prior's columns of the mean [N, L] of all factors, averaged over the observations of a row."""
        sums = np.zeros((self.rows.max() + 1, WIDTH), np.float32)
        _accumulate(np.ascontiguousarray(mean, np.float32), self.rows, sums, self.columns.start, self.columns.stop)
        self.mean = sums / np.bincount(self.rows)[:, None].astype(np.float32)
        self.settled = self.mean.copy()  # without the momentum
        self.variance = np.zeros_like(sums)

    def publish(self, mean: np.ndarray, variance: np.ndarray | None) -> None:
        """Write the posterior into the arrays [N, P] of all factors."""
        _distribute(self.mean, self.rows, mean, self.columns.start, self.columns.stop)
        if variance is not None:
            _distribute(self.variance, self.rows, variance, self.columns.start, self.columns.stop)

    def step(self, sites: Sites, momentum: float, *, refresh: bool, search: bool) -> float:
        """A Newton step on the mean. With `refresh`, renew the variance and the prior's parameters before it.

        Returns the KL divergence from the prior at the mean before the step.
        """
        raise NotImplementedError

    def _collect(self, site: np.ndarray | None) -> np.ndarray:
        sums = np.zeros_like(self.mean)
        _accumulate(site, self.rows, sums, self.columns.start, self.columns.stop)
        return sums

    def _used(self, by_lane: np.ndarray) -> np.ndarray:
        return by_lane[..., : self.columns.stop - self.columns.start]


class Nonspatial(Prior):
    """Independent draws from N(center, s²)."""

    saved = (*Prior.saved, "center", "spread")

    def __init__(self, columns: slice, mean: np.ndarray, *, learn: bool) -> None:
        super().__init__(columns, np.arange(len(mean)), mean)
        self.learn = learn
        self.center, self.spread = np.zeros(WIDTH, np.float32), np.ones(WIDTH, np.float32)

    def step(self, sites: Sites, momentum: float, *, refresh: bool, search: bool) -> float:
        """See `Prior.step`."""
        n = len(self.mean)
        if refresh:
            if self.learn:
                self.center = self.mean.mean(0, dtype=np.float64).astype(np.float32)
                spread = self.mean.var(0, dtype=np.float64) + self.variance.mean(0, dtype=np.float64)
                self.spread = np.clip(spread, *_VARIANCE_RANGE).astype(np.float32)
            self.variance = 1 / (self._collect(sites.curvature) + 1 / self.spread)
            ratio = self.variance / self.spread
            self._variance_kl = (ratio - np.log(ratio)).sum(0, dtype=np.float64) - n
        residual = self.mean - self.center
        pull = residual / self.spread
        kl = (dot(residual, pull) + self._variance_kl) / 2
        step = (self._collect(sites.gradient) - pull) / (self._collect(sites.stiffness) + 1 / self.spread)
        _move(self.mean, self.settled, step, momentum)
        return self._used(kl).sum()


@dataclass(frozen=True)
class Space:
    """What all spatial factors share."""

    locations: Locations
    graph: Graph
    search: KernelSearch
    rows: np.ndarray  # each observation's position in the graph
    boxes: np.ndarray  # [S, 2, D]
    design: np.ndarray  # of the trend, by position, [U, 1 + D]

    @classmethod
    def of(cls, locations: Locations, n_neighbors: int, model: Model, fewest_patches: int | None = None) -> "Space":
        """Order the locations and find their parents. The kernels are searched for on patches of them."""
        if model.graded:  # the nugget is what sets an observation apart, even from another at the same location
            locations = locations.apart()
        parts = locations.sections
        graph = build(locations.points, [np.arange(part.start, part.stop) for part in parts], n_neighbors)
        search = KernelSearch(
            locations, graph, model, fewest_patches or (_GRADED_PATCHES if model.graded else _PATCHES)
        )
        boxes = np.array([bounding_box(graph.points[part]) for part in parts])
        designs = np.concatenate([design(graph.points[part], box) for part, box in zip(parts, boxes, strict=True)])
        rows = np.argsort(graph.order)[locations.of_observation]
        return cls(locations, graph, search, rows, boxes, designs.astype(np.float32))


class Spatial(Prior):
    """Gaussian processes with a linear trend in each section. Observations at one location add their sites."""

    saved = (*Prior.saved, "log_kernel", "coefficients")

    def __init__(self, columns: slice, mean: np.ndarray, space: Space) -> None:
        super().__init__(columns, space.rows, mean)
        self.space = space
        self.log_kernel = space.search.start
        self.coefficients = np.zeros((len(space.boxes), space.design.shape[1], WIDTH), np.float32)
        self._prior: Precision | None = None
        self._preconditioner: Precision | None = None

    def trend(self) -> np.ndarray:
        """The prior mean, [U, 8]."""
        parts = zip(self.space.locations.sections, self.coefficients, strict=True)
        return np.concatenate([self.space.design[part] @ coefficients for part, coefficients in parts])

    def step(self, sites: Sites, momentum: float, *, refresh: bool, search: bool) -> float:
        """See `Prior.step`."""
        gradient = self._collect(sites.gradient)
        if refresh:
            self._preconditioner = None  # old weights go before new ones come: they are the largest arrays of a fit
            self._refresh(gradient, self._collect(sites.curvature), search)
        assert self._prior is not None
        stiffness = self._collect(sites.stiffness)
        self._preconditioner = self._preconditioner or self._prior.plus_diagonal(stiffness)
        residual = self.mean - self._trend
        pull = self._prior @ residual
        kl = (dot(residual, pull) + self._variance_kl) / 2
        gradient -= pull
        del residual, pull
        step = conjugate_gradients(self._prior, stiffness, gradient, self._preconditioner, n_steps=2)
        _move(self.mean, self.settled, step, momentum)
        return self._used(kl).sum()

    def _refresh(self, gradient: np.ndarray, curvature: np.ndarray, search: bool) -> None:
        if search:
            self.log_kernel = self.space.search.step(self.log_kernel, self.mean - self.trend(), gradient, curvature)
        length_scale, amplitude, nugget = np.exp(self.log_kernel)
        if search or self._prior is None:
            self._prior = None
            unit_prior = Precision.of_kernel(self.space.graph, self.space.search.kernel, length_scale, nugget)
            self._prior = unit_prior.with_amplitude(amplitude)
        posterior = self._prior.plus_diagonal(curvature)
        # No variance exceeds what the prior alone, or the location's own site alone, would leave.
        variance = np.minimum(posterior.variances(), 1 / (curvature + (amplitude**-2).astype(np.float32)))
        self.variance = (self.variance + variance) / 2 if self.variance.any() else variance
        # tr(Q Σ) − U = −Σ d v, since Σ = (Q + diag d)⁻¹
        self._variance_kl = posterior.log_det_over(self._prior) - dot(curvature, self.variance)
        del posterior
        self._fit_trend(self._prior)

    def _fit_trend(self, prior: Precision) -> None:
        """Generalized least squares, with a weak prior on the slopes for sections that are flat or tiny."""
        columns = [prior.whiten(np.repeat(column[:, None], WIDTH, 1)) for column in self.space.design.T]
        target = prior.whiten(self.mean)
        ridge = np.diag([1e-9] + [_SLOPE_PRECISION] * (len(columns) - 1))
        coefficients = []
        for part in self.space.locations.sections:
            products = np.array([[dot(a[part], b[part]) for b in (*columns, target)] for a in columns])
            products = np.moveaxis(products, -1, 0)  # [8, 1 + D, 2 + D]
            coefficients.append(np.linalg.solve(products[..., :-1] + ridge, products[..., -1:])[..., 0].T)
        self.coefficients = np.array(coefficients, np.float32)
        self._trend = self.trend()


@compiled
def _accumulate(source: np.ndarray, rows: np.ndarray, sums: np.ndarray, start: int, stop: int) -> None:
    for i in range(len(rows)):
        row = np.uintp(rows[i])
        for lane in range(stop - start):
            sums[row, lane] += source[i, np.uintp(start + lane)]


@compiled
def _distribute(source: np.ndarray, rows: np.ndarray, target: np.ndarray, start: int, stop: int) -> None:
    for i in range(len(rows)):
        row = np.uintp(rows[i])
        for lane in range(stop - start):
            target[i, np.uintp(start + lane)] = source[row, lane]


@compiled
def _move(mean: np.ndarray, settled: np.ndarray, step: np.ndarray, momentum: float) -> None:
    reach, limit, carry = np.float32(_LARGEST_STEP), np.float32(_LARGEST_MEAN), np.float32(momentum)
    mean, settled, step = mean.reshape(-1), settled.reshape(-1), step.reshape(-1)
    for i in range(len(mean)):
        new = min(max(mean[i] + min(max(step[i], -reach), reach), -limit), limit)
        mean[i] = new + carry * min(max(new - settled[i], -reach), reach)
        settled[i] = new
