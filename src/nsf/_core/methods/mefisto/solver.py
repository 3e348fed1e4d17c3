"""MEFISTO through mofapy2, as a fit like any other."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from threadpoolctl import threadpool_limits

from nsf._core.methods.inducing.field import InducingField
from nsf._core.methods.settings import Mefisto
from nsf._core.model.centered import center
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.model.fitted import Fit, Posterior
from nsf._core.runtime import threads
from nsf._core.space.kernels import correlation
from nsf._core.space.trend import Trend, bounding_box

_SMALLEST_NUGGET = _SMALLEST_LENGTH_SCALE = 1e-3
_KERNEL_SEARCH = {"n_grid": 10, "start_opt": 40, "opt_freq": 40}  # at its own settings it does little else


def load_mofapy2() -> Any:
    """Its entry point, or an error that says how to install it."""
    try:
        with warnings.catch_warnings():
            from mofapy2.run.entry_point import entry_point
    except ImportError as error:
        raise ImportError(
            "MEFISTO needs mofapy2, which comes with the extra 'mefisto' (nsf[mefisto]). "
            'Run `pip install mofapy2`, or `pip install ".[mefisto]"` in the source folder of nsf.'
        ) from error
    return entry_point


class MefistoSolver:
    """mofapy2 cannot be paused, so it runs to its end in one advance."""

    def __init__(self, data: Dataset, model: Model, method: Mefisto, seed: int) -> None:
        self.model, self.n_points, self.max_iter, self.seed = model, method.n_points, method.max_iter, seed
        self.locations = data.locations
        self.points = data.locations.points[data.locations.of_observation]
        if model.likelihood == "poisson":
            self.offsets = np.zeros((data.n_batches, data.counts.shape[1]))
            self.values = data.counts.load().toarray().astype(np.float64)
        else:
            centered = center(data, model)
            self.offsets = centered.offsets
            self.values = centered.values.load().toarray() - centered.offsets[data.batches]
        self.elbo: list[float] = []
        self.converged = False

    def advance(self) -> None:
        """The whole fit."""
        entry_point = load_mofapy2()
        sparse = self.model.likelihood == "gaussian" and len(self.points) > max(self.n_points, 100)
        with _contained(self.seed), threadpool_limits(threads.available(), user_api="blas"):
            entry = entry_point()
            entry.set_data_options(center_groups=False)
            entry.set_data_matrix([[self.values]], likelihoods=[self.model.likelihood])
            entry.set_model_options(factors=self.model.n_factors)
            entry.set_train_options(iter=self.max_iter + 1, freqELBO=1, seed=self.seed % 2**32, quiet=True)
            entry.set_covariates([self.points])
            fraction = self.n_points / len(self.points) if sparse else None
            entry.set_smooth_options(model_groups=False, sparseGP=sparse, frac_inducing=fraction, **_KERNEL_SEARCH)
            entry.build()
            entry_point.run.__wrapped__(entry)  # its wrapper would end the process on Ctrl-C
        self.nodes = entry.model.nodes
        self.inducing = np.array(entry.smooth_opts["idx_inducing"]) if sparse else np.arange(len(self.points))
        trace = np.asarray(entry.model.getTrainingStats()["elbo"])[1:]
        self.elbo = trace[np.isfinite(trace)].tolist()
        self.converged, self.max_iter = len(self.elbo) < self.max_iter, 0

    def result(self) -> Fit:
        """The finished fit."""
        moments = self.nodes["Z"].getExpectations()
        mean, variance = moments["E"], np.maximum(moments["E2"] - moments["E"] ** 2, 0)
        dispersion = np.full(self.values.shape[1], np.inf)
        if self.model.likelihood == "gaussian":
            dispersion = 1 / self.nodes["Tau"].getExpectation()[0][0]
        return Fit(
            link=self.model.link,
            posterior=Posterior(mean.astype(np.float32), variance.astype(np.float32)),
            loadings=self.nodes["W"].getExpectation()[0],
            batch_terms=self.offsets,
            dispersion=dispersion,
            field=self._field(mean[self.inducing], variance[self.inducing]),
            elbo=np.array(self.elbo),
            converged=self.converged,
        )

    def _field(self, mean: np.ndarray, variance: np.ndarray) -> InducingField:
        points, parameters = self.points[self.inducing], self.nodes["Sigma"].getParameters()
        length_scale = np.maximum(parameters["l"], _SMALLEST_LENGTH_SCALE)
        nugget = np.maximum(1 - parameters["scale"], _SMALLEST_NUGGET)
        inverse_roots = []
        for scale, noise in zip(length_scale, nugget, strict=True):
            prior = (1 - noise) * correlation("rbf", points, points, scale) + noise * np.eye(len(points))
            inverse_roots.append(solve_triangular(cholesky(prior, lower=True), np.eye(len(points)), lower=True))
        whiten = np.stack(inverse_roots, -1)  # [M, M, T]
        return InducingField(
            frame=self.locations.frame,
            trend=Trend(bounding_box(points)[None], np.zeros((1, 1 + points.shape[1], len(nugget)))),
            points=points,
            edges=np.array([0, len(points)]),
            kernel="rbf",
            length_scale=length_scale,
            amplitude=np.ones(len(nugget)),
            nugget=nugget,
            whitened_mean=np.einsum("mkt,kt->mt", whiten, mean),
            whitened_scale=(whiten * np.sqrt(variance)).astype(np.float32),
        )


@contextmanager
def _contained(seed: int) -> Iterator[None]:
    """Keep mofapy2's printing, warning filters and use of NumPy's global generator from the user."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed % 2**32)  # noqa: NPY002
    try:
        with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"), np.errstate():
            yield
    except SystemExit as error:
        raise RuntimeError("mofapy2 gave up on these data. Try fewer factors, or tl.rsf.") from error
    finally:
        np.random.set_state(state)  # noqa: NPY002
