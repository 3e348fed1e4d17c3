"""A method's settings, its solver, and the loop around that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from nsf._core.model.fitted import Fit
from nsf._core.runtime.isolation import Bar
from nsf.methods import Inducing, Neighbors


@dataclass(frozen=True)
class Mefisto:
    """The settings of mofapy2."""

    n_points: int = 500
    max_iter: int = 1000


Method = Neighbors | Inducing | Mefisto


class Solver(Protocol):
    """A fit under way."""

    elbo: list[float]  # one value for each iteration so far
    converged: bool
    max_iter: int

    def advance(self) -> None:
        """Do a few iterations."""

    def result(self) -> Fit:
        """The fit as it stands."""


def train(solver: Solver, label: str | None, after_advance: Callable[[], None] | None = None) -> None:
    """Advance until the solver has converged or run out of iterations. Without a label there is no progress bar."""
    with Bar(desc=label, initial=len(solver.elbo), disable=label is None, unit=" iterations") as bar:
        while not solver.converged and len(solver.elbo) < solver.max_iter:
            solver.advance()
            bar.set_postfix_str(f"ELBO {solver.elbo[-1]:.6g}" + ", converged" * bool(solver.converged), refresh=False)
            bar.update(len(solver.elbo) - bar.n)
            if after_advance is not None:
                after_advance()
