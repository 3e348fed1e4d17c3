"""How a model is fitted: the method, how much effort it spends, and the loop around its solver."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple, Protocol, Self

from nsf._core.model.fitted import Fit
from nsf._core.runtime.isolation import Bar
from nsf.methods import Inducing, Neighbors


@dataclass(frozen=True)
class Mefisto:
    """The settings of mofapy2."""

    n_points: int = 500
    max_iter: int = 1000


Method = Neighbors | Inducing | Mefisto


class Job(NamedTuple):
    """What the caller chooses, beside the data and the model."""

    method: Method
    seed: int
    label: str | None = None  # of the progress bars; without one there are none
    checkpoint: Path | None = None
    fetch: bool = True  # whether the long arrays of a fit on a cluster come to this process, or stay `remote`
    assessed: bool = False  # whether the fit gets its uncertainty, and its evidence if that decides no roles


class Effort(NamedTuple):
    """What a stage spends on a fit. The defaults are for free loadings, which drift for many rounds."""

    n_neighbors: int = Neighbors.n_neighbors
    n_starts: int = Neighbors.n_starts
    max_iter: int = Neighbors.max_iter
    tol: float = Neighbors.tol
    start_rows: int = 8192  # the most in the short runs of the start
    start_updates: int = 80  # the most in each of those
    round_length: int = 5  # iterations that share their variances and kernels
    n_early: int = 6  # rounds in each of which the kernels move, and after which it may stop
    stride: float = 1.0  # the most that a kernel moves at once, in the steps of its trials
    n_patches: int = 12  # the fewest on which the kernels are scored
    holds_effects: bool = False  # whether the batch effects stay as a strict start has them
    by_block: bool = False  # whether the shards of large data are its blocks as they are, which suits no spatial factor

    def under(self, method: Method) -> Self:
        """With the user's settings."""
        return self._replace(**{name: value for name, value in asdict(method).items() if name in self._fields})


FULL = Effort()
KNOWN = Effort(n_early=3, stride=2.0, n_patches=6)
"""With profiles that are nearly right from the start, so that only the kernels have far to go."""
SHORT = Effort(5, 1, 36, start_rows=2500, start_updates=30, round_length=9, n_early=3, n_patches=2, holds_effects=True)
"""For the many fits of a search. They must agree on each factor's level in each batch."""


class Solver(Protocol):
    """A fit under way."""

    elbo: list[float]  # one value for each iteration so far
    converged: bool
    max_iter: int

    def advance(self) -> None:
        """Do a few iterations."""

    def result(self) -> Fit:
        """The fit as it stands."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with a way to get the fit so far."""

    def __init__(self, finish: Callable[[], Fit]) -> None:
        self.finish = finish


def train(solver: Solver, label: str | None, after_advance: Callable[[], None] | None = None) -> Fit:
    """The result of a solver that has `run`."""
    run(solver, label, after_advance)
    return solver.result()


def run(solver: Solver, label: str | None, after_advance: Callable[[], None] | None = None) -> None:
    """Advance until the solver has converged or run out of iterations."""
    with Bar(desc=label, initial=len(solver.elbo), disable=label is None, unit=" iterations") as bar:
        while not solver.converged and len(solver.elbo) < solver.max_iter:
            solver.advance()
            bar.set_postfix_str(f"ELBO {solver.elbo[-1]:.6g}" + ", converged" * bool(solver.converged), refresh=False)
            bar.update(len(solver.elbo) - bar.n)
            if after_advance is not None:
                after_advance()
