"""MEFISTO through mofapy2, as a fit like any other."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from threadpoolctl import threadpool_limits

from nsf._core.methods.inducing.field import InducingField
from nsf._core.methods.training import Mefisto
from nsf._core.model.centered import center
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.model.fitted import Fit, Posterior
from nsf._core.runtime import threads
from nsf._core.space.field import Trend, bounding_box
from nsf._core.space.kernels import correlation

_SMALLEST = 1e-3  # nugget and length scale: mofapy2 can end at zero, where kriging fails
_N_LENGTH_SCALES, _ITERATIONS_PER_KERNEL_SEARCH = 10, 40  # at its own settings it does little else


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


class _State(NamedTuple):
    """What a fit is made from. mofapy2 updates its nodes in place, so Ctrl-C can leave them half changed."""

    mean: np.ndarray
    variance: np.ndarray
    loadings: np.ndarray
    dispersion: np.ndarray
    length_scale: np.ndarray
    nugget: np.ndarray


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
        with _contained(self.seed), threadpool_limits(threads.available(), user_api="blas"):
            entry = self._build(entry_point())
            self._record_iterations(network := entry.model)
            entry_point.run.__wrapped__(entry)  # its wrapper would end the process on Ctrl-C
        if not network.trained:  # its loop swallows Ctrl-C, and leaves only this sign
            raise KeyboardInterrupt
        if not self.elbo:
            raise FloatingPointError(
                "MEFISTO's ELBO was not finite in any iteration. Try likelihood='gaussian', fewer factors, or tl.rsf."
            )
        # It has no flag for convergence, but only then does it cut its statistics short.
        self.converged, self.max_iter = len(network.getTrainingStats()["elbo"]) <= self.max_iter, 0

    def _build(self, entry: Any) -> Any:
        sparse = self.model.likelihood == "gaussian" and len(self.points) > max(self.n_points, 100)
        # Until its first kernel search, no factor is spatial. So a short fit ends with one.
        period = min(_ITERATIONS_PER_KERNEL_SEARCH, self.max_iter)
        entry.set_data_options(center_groups=False)
        entry.set_data_matrix([[self.values]], likelihoods=[self.model.likelihood])
        entry.set_model_options(factors=self.model.n_factors)
        entry.set_train_options(iter=self.max_iter + 1, freqELBO=1, seed=self.seed % 2**32, quiet=True)
        entry.set_covariates([self.points])
        entry.set_smooth_options(
            model_groups=False,
            sparseGP=sparse,
            frac_inducing=self.n_points / len(self.points) if sparse else None,
            n_grid=_N_LENGTH_SCALES,
            start_opt=period,
            opt_freq=period,
        )
        entry.build()
        self.inducing = np.array(entry.smooth_opts["idx_inducing"]) if sparse else np.arange(len(self.points))
        return entry

    def _record_iterations(self, network: Any) -> None:
        """mofapy2 has no callback, but it computes the ELBO at the start and after each iteration."""
        calculate, nodes = network.calculateELBO, network.nodes

        def recording() -> Any:
            terms = calculate()
            if nodes["Sigma"].iter and np.isfinite(terms["total"]):
                self._state = self._copy_state(nodes)
                self.elbo.append(float(terms["total"]))
            return terms

        network.calculateELBO = recording

    def _copy_state(self, nodes: dict[str, Any]) -> _State:
        moments, kernel = nodes["Z"].getExpectations(), nodes["Sigma"].getParameters()
        dispersion = np.full(self.values.shape[1], np.inf)
        if self.model.likelihood == "gaussian":
            dispersion = 1 / nodes["Tau"].getExpectation()[0][0]
        return _State(
            mean=moments["E"].copy(),
            variance=np.maximum(moments["E2"] - moments["E"] ** 2, 0),
            loadings=nodes["W"].getExpectation()[0].copy(),
            dispersion=dispersion,
            length_scale=np.maximum(kernel["l"], _SMALLEST),
            nugget=np.maximum(1 - kernel["scale"], _SMALLEST),
        )

    def result(self) -> Fit:
        """The fit after the last whole iteration."""
        state = self._state
        return Fit(
            link=self.model.link,
            posterior=Posterior(state.mean.astype(np.float32), state.variance.astype(np.float32)),
            loadings=state.loadings,
            batch_terms=self.offsets,
            dispersion=state.dispersion,
            field=self._field(state),
            elbo=np.array(self.elbo),
            converged=self.converged,
        )

    def _field(self, state: _State) -> InducingField:
        points, mean, variance = (array[self.inducing] for array in (self.points, state.mean, state.variance))
        length_scale, nugget = state.length_scale, state.nugget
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
