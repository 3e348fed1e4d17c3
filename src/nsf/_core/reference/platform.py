"""What the profiles of a reference look like on a slide."""

from collections.abc import Sequence

import numpy as np

from nsf._core.methods.nmf import Nmf
from nsf._core.model import batch_effects
from nsf._core.model.dataset import Dataset
from nsf._core.model.expectation import Expectation
from nsf._core.model.postprocess import normalized

_UPDATES = 100  # the effects and the tissue's composition trade counts slowly
_ERROR = 0.25  # of the logarithm of a gene's total, even where the platform is the same
_WEIGHT = 0.6  # of the reference's profile, beside a type's counts on another platform
_GENES_PER_TYPE = 4  # with fewer there are no deviations: they could turn a rare type into a part of a common one
_PSEUDOCOUNTS = 4.0  # so that a few counts make no deviation


def fitted(data: Dataset, types: Sequence[np.ndarray], extra: np.ndarray, weights: np.ndarray) -> Nmf:
    """NMF of the types' states, with loadings of effect × deviation × profile, and of fixed `extra` profiles [J, n].

    Each gene has one effect, and a deviation in each type. `data` and the loadings have the genes' `weights` in them.
    """
    profiles, codes = np.hstack(types), owners(types)
    rates, members = normalized(data.totals.by_gene / weights + 0.5, 0), np.eye(len(types))[codes]
    effects, deviations = rates / profiles.sum(1) * len(types), np.ones((len(rates), len(types)))
    profiles, extra = normalized(profiles, 0), normalized(extra, 0) + 1e-3 * rates[:, None]

    def loadings() -> np.ndarray:
        return weights[:, None] * np.hstack([effects[:, None] * deviations[:, codes] * profiles, extra])

    def update(_: np.ndarray, counts: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, float]:
        """A step of expectation maximization for the two."""
        seen, due = (each[:, : len(codes)] @ members / weights[:, None] for each in (counts, loadings() * exposure))
        ratios = (seen.sum(1) + 0.5) / (due.sum(1) + 0.5)
        effects[:], unlikeness = _shrunk(effects * ratios, seen.sum(1))
        if len(rates) >= _GENES_PER_TYPE * len(types):
            due *= ratios[:, None] / deviations
            held = _WEIGHT * due + _PSEUDOCOUNTS
            deviations[:] = (unlikeness * seen + held) / (unlikeness * due + held)
        return loadings(), 0.0

    nmf = Nmf(data, Expectation(loadings(), batch_effects.of_totals(data.totals.by_batch_and_gene)))
    nmf.fit_all(_UPDATES, update)
    return nmf


def owners(types: Sequence[np.ndarray]) -> np.ndarray:
    """The type of each state."""
    return np.repeat(np.arange(len(types)), [states.shape[1] for states in types])


def _shrunk(effects: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, float]:
    """Under a lognormal prior with their own variance; and how unlike that says the platforms are, from 0 to 1.

    Where all spots hold much the same types, free effects would suit any shares of them.
    """
    chance = 1 / (counts + 1)
    noise = _ERROR**2 + chance
    logs = np.log(effects) - np.average(np.log(effects), weights=1 / noise)
    variance = max(np.average(logs**2 - chance, weights=1 / noise), 0)
    return np.exp(logs * variance / (variance + noise)), variance / (variance + _ERROR**2)
