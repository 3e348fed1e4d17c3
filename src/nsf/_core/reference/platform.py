"""What the profiles of a reference look like on a slide."""

from collections.abc import Sequence

import numpy as np

from nsf._core.methods.nmf import MANY_UPDATES, Nmf
from nsf._core.model import batch_effects
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import FIXED, FactorPrior
from nsf._core.model.expectation import Expectation
from nsf._core.model.loadings import updated
from nsf._core.model.postprocess import normalized
from nsf._core.selection.found import NEW_WEIGHT

_FIRST_AMBIENT = 0.05  # of the counts. An update could not raise it from zero, and takes long to lower it


def fitted(data: Dataset, types: Sequence[np.ndarray], extra: np.ndarray) -> Nmf:
    """NMF of the types' states, whose loadings are effect × profile + ambient, and of `extra` profiles [J, n].

    Each gene has an effect, and an ambient share of every type's counts. A gene that disagrees with the reference gets
    its counts from there, and so says little about the types.
    """
    profiles, extra = normalized(np.hstack(types), 0), normalized(extra, 0)
    rates, known = normalized(data.totals.by_gene + 0.1, 0), np.s_[:, : profiles.shape[1]]
    effect, ambient = (1 - _FIRST_AMBIENT) * rates / profiles.mean(1), _FIRST_AMBIENT * rates
    factors = [FactorPrior(False, weight=FIXED)] * profiles.shape[1]
    factors += [FactorPrior(False, profile=own[:, None], weight=NEW_WEIGHT, sparse=False) for own in extra.T]

    def parts() -> tuple[np.ndarray, np.ndarray]:
        own = effect[:, None] * profiles
        return own, np.outer(ambient, own.sum(0))

    def update(loadings: np.ndarray, counts: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, float]:
        """A step of expectation maximization for the two parts. To the usual update, their sum is then fixed."""
        before = parts()
        ratios = (counts[known] + 1e-9) / sum(before)
        for scale, part in zip((effect, ambient), before, strict=True):
            scale *= (ratios * part).sum(1) / (part * exposure[known]).sum(1)
        return updated(np.hstack([sum(parts()), loadings[:, profiles.shape[1] :]]), counts, exposure, factors)

    loadings = np.hstack([sum(parts()), extra + 1e-3 * rates[:, None]])
    nmf = Nmf(data, Expectation(loadings, batch_effects.of_totals(data.totals.by_batch_and_gene)))
    nmf.fit_all(MANY_UPDATES, update)
    return nmf


def owners(types: Sequence[np.ndarray]) -> np.ndarray:
    """The type of each state."""
    return np.repeat(np.arange(len(types)), [states.shape[1] for states in types])
