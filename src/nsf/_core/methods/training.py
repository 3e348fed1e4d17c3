"""The loop around a solver: progress, checkpoints and interruption."""

import logging
import time
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from nsf._core.model.fitted import Fit
from nsf._core.runtime.files import replacing
from nsf._core.runtime.progress import Bar

_SECONDS_BETWEEN_SAVES = 1.0
_WORK_PER_SAVE = 20  # saving takes at most one part in twenty of the time


class Solver(Protocol):
    """A fit under way."""

    elbo: list[float]  # one value for each iteration so far
    converged: bool
    max_iter: int

    def advance(self) -> None:
        """Do a few iterations."""

    def state(self) -> dict[str, np.ndarray]:
        """All that the next iterations depend on."""

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Go back to a state."""

    def result(self) -> Fit:
        """The fit as it stands."""


@dataclass(frozen=True)
class Checkpoint:
    """A file with a solver's state, marked with the digest of the data and options that it belongs to."""

    path: Path
    digest: str

    def save(self, solver: Solver) -> None:
        """Replace the file."""
        with replacing(self.path) as temporary, temporary.open("wb") as file:
            np.savez(file, digest=self.digest, converged=solver.converged, **solver.state())  # type: ignore[arg-type]

    def load(self) -> dict[str, np.ndarray] | None:
        """The saved state, if there is one."""
        if not self.path.exists():
            return None
        try:
            with np.load(self.path) as file:
                state = dict(file)
        except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile):
            state = {}
        if str(state.get("digest")) != self.digest:
            raise ValueError(
                f"{self.path} is not a checkpoint of a fit with these data and options. "
                "Delete it to start anew, or name another checkpoint file."
            )
        return state


def train(solver: Solver, label: str | None, checkpoint: Checkpoint | None) -> None:
    """Advance until the solver has converged or run out of iterations. Without a label there is no progress bar."""
    if checkpoint is not None and (state := checkpoint.load()) is not None:
        solver.restore(state)
        solver.converged = bool(state["converged"])
        logging.getLogger("nsf").warning(f"Resuming from iteration {len(solver.elbo)} of {checkpoint.path}.")
    next_save = 0.0
    with Bar(desc=label, initial=len(solver.elbo), disable=label is None, unit=" iterations") as bar:
        while not solver.converged and len(solver.elbo) < solver.max_iter:
            solver.advance()
            bar.set_postfix_str(f"ELBO {solver.elbo[-1]:.6g}" + ", converged" * bool(solver.converged), refresh=False)
            bar.update(len(solver.elbo) - bar.n)
            if checkpoint is not None and (now := time.monotonic()) > next_save:
                checkpoint.save(solver)
                next_save = now + max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (time.monotonic() - now))
