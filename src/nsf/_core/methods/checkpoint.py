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
from typing import Any, Protocol

import numpy as np
from numpy.lib.npyio import NpzFile

from nsf._core.methods.training import Method, Solver
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.runtime.files import replacing

_SECONDS_BETWEEN_SAVES = 1.0
_WORK_PER_SAVE = 20  # saving takes at most one part in twenty of the time
_SEARCH = "search."  # before the names of its arrays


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

    def __init__(self, path: Path, data: Dataset, model: Model, method: Method, seed: int, options: bytes) -> None:
        self.path, self._digest = path, _digest(data, model, method, seed, options)
        self.state = self._read() if path.exists() else None
        self._next_save, self._has_failed = 0.0, False
        self.search: Mapping[str, Any] = {}
        if (state := self.state) is not None:
            self.search = {name.removeprefix(_SEARCH): state[name] for name in state if name.startswith(_SEARCH)}
            if "converged" not in state:  # it was stopped before the solver began
                state.close()
                self.state = None
                logging.getLogger("nsf").warning(f"Resuming the search for factors from {self.path}.")

    def save_search(self, search: Mapping[str, Any]) -> None:
        """At once, and from now on with every state of the solver."""
        self.search = search
        self._save(())

    def attach(self, solver: Resumable) -> Callable[[], None]:
        """Resume the solver if there was a file. Returns the call that saves it whenever a save is due."""
        if self.state is not None:
            with self.state as state:
                solver.restore(state)
                solver.converged = bool(state["converged"])
            logging.getLogger("nsf").warning(f"Resuming from iteration {len(solver.elbo)} of {self.path}.")
        return partial(self._save_if_due, solver)

    def _save_if_due(self, solver: Resumable) -> None:
        if (now := time.monotonic()) > self._next_save:
            self._save(chain([("converged", solver.converged)], solver.state()))
            self._next_save = now + max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (time.monotonic() - now))

    def _save(self, state: Iterable[tuple[str, Any]]) -> None:
        first = {"digest": self._digest, "version": version("nsf")}
        first |= {_SEARCH + name: value for name, value in self.search.items()}
        try:
            with replacing(self.path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
                for name, value in chain(first.items(), state):
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                        np.save(file, np.asarray(value))
        except OSError as error:
            if not self._has_failed:
                logging.getLogger("nsf").warning(f"{error} The fit goes on, and tries this checkpoint again later.")
            self._has_failed = True

    def _read(self) -> NpzFile:
        fault = "is not a checkpoint of a fit with these data and options"
        with suppress(OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile), ExitStack() as closing:
            state = closing.enter_context(np.load(self.path))
            if "digest" in state and (writer := str(state.get("version", "0.3.0 or earlier"))) != version("nsf"):
                fault = f"is a checkpoint of nsf {writer}, and this is {version('nsf')}"
            elif str(state.get("digest")) == self._digest and state.zip.testzip() is None:
                closing.pop_all()
                return state
        raise ValueError(f"{self.path} {fault}. Delete it to start anew, or name another checkpoint file.")


def _digest(data: Dataset, model: Model, method: Method, seed: int, options: bytes) -> str:
    """Of all that determines a fit but `max_iter`, which a resumed fit may raise."""
    model = replace(model, kernel=_identity(model.kernel, data))
    digest = hashlib.sha256(repr((model, replace(method, max_iter=1), seed)).encode() + options)
    for array in (*data.totals, data.size_factors, data.sections, data.batches, data.coords):
        digest.update(b"" if array is None else array.tobytes())
    return digest.hexdigest()


def _identity(kernel: Any, data: Dataset) -> str:
    """A kernel's name or, if it is an object, its values at a few points. Its repr has none of its parameters."""
    if isinstance(kernel, str | type):
        return str(kernel)
    points = np.random.default_rng(0).random((4, 2 if data.coords is None else data.coords.shape[1]))
    return np.array2string(np.asarray(kernel.matrix(points, points)))
