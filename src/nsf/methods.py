"""The two ways of fitting, each with its own settings. Pass one as `method=`."""

from dataclasses import dataclass, fields
from math import inf
from numbers import Integral, Real

__all__ = ["Inducing", "Neighbors"]

_MOST = {"n_neighbors": 100, "n_starts": 1000, "n_samples": 1000}


@dataclass(frozen=True)
class _Checked:
    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            number, noun = (Integral, "whole number") if field.type is int else (Real, "number")
            if not (isinstance(value, number) and (0 < float(value) < inf or (field.name, value) == ("tol", 0))):
                raise ValueError(f"{field.name} must be a positive {noun}, not {value!r}.")
            if float(value) > _MOST.get(field.name, inf):
                raise ValueError(f"{field.name} must be at most {_MOST[field.name]:,}, not {value:,}.")


@dataclass(frozen=True, kw_only=True)
class Neighbors(_Checked):
    """A nearest-neighbor Gaussian process, fitted by closed-form updates.

    Time and memory are linear in the observations and in the nonzero counts.

    Examples
    --------
    >>> nsf.tl.nsfh(adata, 7, method=nsf.methods.Neighbors(max_iter=2000, tol=1e-3))
    """

    n_neighbors: int = 10
    """How many earlier locations each location is conditioned on; at most 100."""
    n_starts: int = 4
    """How many short starts are tried; up to three times as many on large data. The best is kept."""
    max_iter: int = 1000
    """The most passes over all the counts, rounded up to a multiple of five."""
    tol: float = 3e-3
    """Stop when a pass turns the median factor by less than `tol` radians. 0 never stops."""


@dataclass(frozen=True, kw_only=True)
class Inducing(_Checked):
    """The paper's variational inference with inducing points, in TensorFlow.

    Time is cubic and memory is quadratic in `n_points`.

    Examples
    --------
    >>> method = nsf.methods.Inducing(n_points=500)
    >>> nsf.tl.nsfh(adata, 7, method=method)  # doctest: +SKIP
    """

    n_points: int = 2000
    """Inducing points for each section: its distinct locations or, where there are more, k-means centers."""
    n_samples: int = 3
    """Monte Carlo samples for the expected log likelihood."""
    batch_size: int = 512
    """The most observations in a minibatch."""
    learning_rate: float = 0.06
    """Adam's first step size. It falls as the ELBO levels off."""
    n_starts: int = 4
    """How many short starts are tried; up to three times as many on large data. The best is kept."""
    max_iter: int = 1000
    """The most epochs, rounded up to a multiple of ten."""
    tol: float = 1e-3
    """The ELBO is level when ten epochs raise it by less than this share. 0 never stops."""
