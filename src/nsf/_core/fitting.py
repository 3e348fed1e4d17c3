"""From a dataset to a finished fit, by any method."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from nsf._core import finishing
from nsf._core.methods import footprint
from nsf._core.methods.checkpoint import Checkpoint, Resumable
from nsf._core.methods.training import Mefisto, Method, Solver, train
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model, Reference
from nsf._core.model.fitted import Fit
from nsf._core.runtime import memory, threads
from nsf.methods import Inducing, Neighbors

if TYPE_CHECKING:
    from nsf._core.selection.found import Found


Ranking = Callable[[Fit], tuple[Fit, finishing.Order | None]]
"""From a solver's fit to one with its evidence, and the order of its factors."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with a way to get the fit so far."""

    def __init__(self, finish: Callable[[], Fit]) -> None:
        self.finish = finish


@dataclass(frozen=True)
class Task:
    """All that determines a fit."""

    data: Dataset
    model: Model
    method: Method
    seed: int
    reference: Reference | None = None
    assessed: bool = False  # whether the fit gets its uncertainty, and its evidence if that decides no roles
    fetch: bool = True  # whether the long arrays of a fit on a cluster come to this process, or stay `remote`

    def check(self) -> None:
        """Refuse what cannot be fitted."""
        data, model = self.data, self.model
        memory.require(*footprint.of_batches(data))
        self._check_number()
        if model.n_spatial and np.diff(data.measured_locations.edges).max() < 2:
            raise ValueError(
                "Spatial factors need at least two distinct locations in a section, but all coordinates are the same. "
                "Check `spatial_key` and `library_key`, or use a nonspatial model such as tl.pnmf."
            )
        if isinstance(self.method, Mefisto) and data.n_sections > 1:
            raise ValueError(
                f"MEFISTO has no `library_key`, and would blend these {data.n_sections} sections. Give it one at a "
                "time, or use tl.rsf."
            )
        self._check_memory(model)

    def run(self, label: str | None = None, checkpoint: Path | None = None) -> Fit:
        """Fit. Unmeasured observations and genes with no counts take no part, and are filled in afterwards."""
        import sklearn  # noqa: F401  # it brings OpenMP, which can be limited only once it is loaded

        from nsf._core.runtime.jit import announcing_compilation

        if self.model.searches and (self.model.is_hybrid or not isinstance(self.method, Neighbors)):
            return self._with_numbers(label).run(label, checkpoint)
        rows, genes = np.flatnonzero(self.data.size_factors), self._genes
        data = self.data.select(rows, genes)
        marks = self.data, self.model, self.method, self.seed, self._options
        saved = None if checkpoint is None else Checkpoint(checkpoint, *marks)
        with threads.renewed(), announcing_compilation():
            solver, ranking = self._begin(data, label, saved)
            finish = partial(self._finish, rows, genes, ranking)
            save = None if saved is None else saved.attach(cast(Resumable, solver))  # half restored, it is no fit
            try:
                train(solver, label, save)
                fit = solver.result()
            except KeyboardInterrupt:
                if not solver.elbo:
                    raise
                so_far = _so_far(solver, data)
                raise Interrupted(lambda: finish(so_far())) from None
            del solver, save
            self._give_back()
            try:
                return finish(fit)
            except KeyboardInterrupt:
                raise Interrupted(partial(finish, fit)) from None

    def _with_numbers(self, label: str | None) -> "Task":
        """For what cannot search: the same task, with the numbers of factors that the default method finds."""
        model = self.model
        default = replace(model, likelihood="nb" if model.likelihood == "nb" else "poisson")
        if not isinstance(model.kernel, str):
            default = replace(default, kernel=Model.kernel)
        if model.is_hybrid:
            default = replace(default.with_factors(1), graded=True, learns_roles=True)
        found = Task(self.data, default, Neighbors(), self.seed, fetch=False).run(label)
        n_spatial = model.n_spatial if model.is_hybrid else found.n_spatial
        n_factors = max(found.loadings.shape[1], n_spatial)
        logging.getLogger("nsf").warning(
            f"This fit cannot learn its numbers, so it takes them from the default method: n_factors={n_factors}, "
            f"n_spatial={n_spatial}. Pass those to skip that step."
        )
        fixed = Model(n_factors, n_spatial, model.link, model.likelihood, model.kernel, model.length_scale)
        task = replace(self, model=fixed)
        task.check()
        return task

    def _check_number(self) -> None:
        n_rows, n_genes = int((self.data.totals.nonzeros_by_observation > 0).sum()), len(self._genes)
        if self.model.n_factors > min(n_rows, n_genes) and self.reference is None:
            raise ValueError(
                f"n_factors={self.model.n_factors} is more than the data can carry: {n_rows:,} observations and "
                f"{n_genes:,} genes have counts. Use at most {min(n_rows, n_genes):,} factors."
            )

    def _check_memory(self, model: Model) -> None:
        memory.require(*footprint.estimate(self.data, model, self.method, fetch=self.fetch))

    @property
    def _genes(self) -> np.ndarray:
        if self.reference is not None:
            return np.arange(self.data.counts.shape[1])
        return np.flatnonzero(self.data.totals.nonzeros_by_gene)

    @property
    def _options(self) -> bytes:
        """What else a checkpoint must have been made with."""
        return b""

    def _begin(self, data: Dataset, label: str | None, saved: Checkpoint | None) -> tuple[Solver, Ranking]:
        found = self._search(data, label, saved)
        return self._solver(data, found), partial(self._ranked, data, found)

    def _search(self, data: Dataset, label: str | None, saved: Checkpoint | None) -> "Found | None":
        if not self.model.searches:
            return None
        from nsf._core.selection.finding import find

        return find(data, self.model, self.seed, label, saved)

    def _solver(self, data: Dataset, found: "Found | None") -> Solver:
        if isinstance(self.method, Neighbors):
            return self._neighbors_solver(data, self.method, found)
        if isinstance(self.method, Inducing):
            from nsf._core.methods.inducing.solver import InducingSolver

            return InducingSolver(data, self.model, self.method, self.seed, self.reference)
        from nsf._core.methods.mefisto.solver import MefistoSolver

        return MefistoSolver(data, self.model, self.method, self.seed)

    def _neighbors_solver(self, data: Dataset, method: Neighbors, found: "Found | None") -> Solver:
        from nsf._core.methods import start
        from nsf._core.methods.neighbors.pace import ANCHORED, FREE
        from nsf._core.methods.neighbors.sharding import tiles_of
        from nsf._core.methods.neighbors.solver import NeighborsSolver
        from nsf._core.selection.pilot import outline

        model = self.model if found is None else self.model.with_factors(found.n_factors)
        if found is not None:
            self._check_memory(model)
        tiles = tiles_of(data, model)
        begin: start.Begin = partial(start.usual, model, method.n_starts, self.seed, self.reference)
        if found is not None:
            begin = found.outline(data, model)
        elif len(tiles) > 1:
            begin = outline(data, model, self.reference, begin)
        shallow = model.n_spatial > 0 and data.shallowness > 1
        return NeighborsSolver(
            data,
            model,
            method,
            self.reference,
            begin,
            tiles=tiles,
            pace=FREE if found is None else ANCHORED,
            shallow=shallow,
            sparse=True,
            fetch=self.fetch,
        )

    def _ranked(self, data: Dataset, found: "Found | None", fit: Fit) -> tuple[Fit, finishing.Order | None]:
        if fit.nonnegative and (self.assessed or self.model.learns_roles):
            fit = finishing.assessed(fit, data, self.model, self.seed, found, projected=self.reference is not None)
        return finishing.ranked(fit, data, self.model) if self.reference is None else (fit, None)

    def _finish(self, rows: np.ndarray, genes: np.ndarray, ranking: Ranking, fit: Fit) -> Fit:
        fit, order = ranking(fit)
        self._give_back()
        fit = finishing.completed(fit, self.data, rows, genes, order)
        return finishing.with_uncertainty(fit, self.data, self.model) if self.assessed else fit

    def _give_back(self) -> None:
        if not self.data.is_small:
            memory.give_back()


def _so_far(solver: Solver, data: Dataset) -> Callable[[], Fit]:
    """What gives a stopped solver's fit. That is fetched now, unless the workers are gone or Ctrl-C comes again."""

    def fetch() -> Fit:
        if data.counts.stranded:
            raise ConnectionError("The fit is on a Dask cluster that has no workers. Start some, and call this again.")
        return replace(solver.result(), converged=False)

    with suppress(ConnectionError, KeyboardInterrupt):
        fit = fetch()
        return lambda: fit
    return fetch
