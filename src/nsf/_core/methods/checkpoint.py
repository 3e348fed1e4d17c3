"""Saving a fit as it runs, and resuming it."""

import hashlib
import logging
import time
import zipfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.lib.npyio import NpzFile

from nsf._core.methods.training import Job, Solver
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.runtime.files import replacing

_SECONDS_BETWEEN_SAVES = 1.0  # less work is not worth a file
_WORK_PER_SAVE = 20  # saving takes at most one part in twenty of the time
_STAGE = "stage."  # before the names of its arrays

Stage = TypeVar("Stage", bound=NamedTuple)


class Resumable(Solver, Protocol):
    """A solver that can be stopped between two advances."""

    def state(self) -> Iterable[tuple[str, np.ndarray]]:
        """All that the next iterations depend on, by name."""

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go back to a state."""


class Checkpoint:
    """A file with what the search has found and a solver's state, marked with the digest of the data and options.

    The file is checked at once, so that a foreign one is refused before any long work. The solver's arrays are read and
    written one at a time.
    """

    def __init__(self, data: Dataset, model: Model, job: Job, *inputs: Any) -> None:
        """`inputs` are what else the fit depends on. If the job has no file, nothing is saved."""
        self.path, self._next_save, self._has_failed = job.checkpoint, 0.0, False
        self._digest = _digest(data, model, job, inputs) if self.path else ""
        self._state = state = self._read(self.path) if self.path and self.path.exists() else None
        self._stage = {name: state[name][()] for name in state if name.startswith(_STAGE)} if state else {}
        if state and "converged" not in state:  # it was stopped before the solver began
            state.close()
            self._state = None
            logging.getLogger("nsf").warning(f"Resuming the search for factors from {self.path}.")

    def kept(self, kind: type[Stage], work: Callable[[], Stage]) -> Stage:
        """What the stage before the solver had found or, if there is nothing, the result of its work."""
        return kind._make(self._stage.values()) if self._stage else self.keep(work())

    def keep(self, found: Stage) -> Stage:
        """Save it at once, and from now on with every state of the solver."""
        self._stage = {_STAGE + name: value for name, value in found._asdict().items()}
        self._save(())
        return found

    def attach(self, solver: Resumable) -> Callable[[], None] | None:
        """Resume the solver if there was a file. Returns the call that saves it whenever a save is due."""
        if self._state is not None:
            with self._state as state:
                solver.restore(state)
                solver.converged = bool(state["converged"])
            logging.getLogger("nsf").warning(f"Resuming from iteration {len(solver.elbo)} of {self.path}.")
        return partial(self._save_if_due, solver) if self.path else None

    def _save_if_due(self, solver: Resumable) -> None:
        if (now := time.monotonic()) > self._next_save:
            self._save(chain([("converged", solver.converged)], solver.state()))
            self._next_save = now + max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (time.monotonic() - now))

    def _save(self, state: Iterable[tuple[str, Any]]) -> None:
        if self.path is None:
            return
        first = {"digest": self._digest, "version": version("nsf")} | self._stage
        try:
            with replacing(self.path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
                for name, value in chain(first.items(), state):
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                        np.save(file, np.asarray(value))
        except OSError as error:
            if not self._has_failed:
                logging.getLogger("nsf").warning(f"{error} The fit goes on, and tries this checkpoint again later.")
            self._has_failed = True

    def _read(self, path: Path) -> NpzFile:
        fault = "is not a checkpoint of a fit with these data and options"
        with suppress(OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile), ExitStack() as closing:
            state = closing.enter_context(np.load(path))
            if "digest" in state and (writer := str(state.get("version", "0.3.0 or earlier"))) != version("nsf"):
                fault = f"is a checkpoint of nsf {writer}, and this is {version('nsf')}"
            elif str(state.get("digest")) == self._digest and state.zip.testzip() is None:
                closing.pop_all()
                return state
        raise ValueError(f"{path} {fault}. Delete it to start anew, or name another checkpoint file.")


def _digest(data: Dataset, model: Model, job: Job, inputs: tuple[Any, ...]) -> str:
    """Of all that determines a fit but `max_iter`, which a resumed fit may raise."""
    model = replace(model, kernel=_identity(model.kernel, data))
    digest = hashlib.sha256(repr((model, replace(job.method, max_iter=1), job.seed, inputs)).encode())
    for array in (*data.totals, data.size_factors, data.sections, data.batches, data.coords):
        digest.update(b"" if array is None else array.tobytes())
    return digest.hexdigest()


def _identity(kernel: Any, data: Dataset) -> str:
    """A kernel's name or, if it is an object, its values at a few points. Its repr has none of its parameters."""
    if isinstance(kernel, str | type):
        return str(kernel)
    points = np.random.default_rng(0).random((4, 2 if data.coords is None else data.coords.shape[1]))
    return np.array2string(np.asarray(kernel.matrix(points, points)))
