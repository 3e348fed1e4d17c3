"""What the profiles of a reference look like on a slide."""

import numpy as np

from nsf._core.methods.nmf import Nmf
from nsf._core.model import batch_effects
from nsf._core.model.dataset import Dataset
from nsf._core.model.postprocess import normalized

_UPDATES = 60
_FIRST_GROUND = 0.05
_SEED_WEIGHT = 0.5  # of an extra factor's first profile; a free one would take over whatever else fits badly


class Platform(Nmf):
    """NMF whose first loadings are effect × profile + ground, with an effect and a ground for each gene.

    The ground is the same share of every type's counts. A gene that disagrees with the reference gets its counts from
    there, and so says little about the types. The other loadings are near their `seeds`.
    """

    def __init__(self, data: Dataset, profiles: np.ndarray, seeds: np.ndarray) -> None:
        observed, rates = data.totals.by_batch_and_gene, normalized(data.totals.by_gene + 0.1, 0)
        self._profiles, self._seeds = profiles, normalized(seeds, 0)
        self._effect, self._ground = (1 - _FIRST_GROUND) * rates / profiles.mean(1), _FIRST_GROUND * rates
        loadings = np.hstack([sum(self._parts()), self._seeds + 1e-3 * rates[:, None]])
        effects = batch_effects.of_totals(observed)
        super().__init__(data.counts, data.size_factors, data.batches, observed, loadings, effects)
        self.run(_UPDATES, learn=True)

    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        own = self._effect[:, None] * self._profiles
        return own, np.outer(self._ground, own.sum(0))

    def _fitted_to(self, counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """A step of expectation maximization."""
        known, extra = np.s_[:, : self._profiles.shape[1]], np.s_[:, self._profiles.shape[1] :]
        own, ground = self._parts()
        ratios = (counts[known] + 1e-9) / (own + ground)
        self._effect *= (ratios * own).sum(1) / (own * exposure[known]).sum(1)
        self._ground *= (ratios * ground).sum(1) / (ground * exposure[known]).sum(1)
        near_seeds = (counts[extra] + _SEED_WEIGHT * self._seeds * counts[extra].sum(0)) / (1 + _SEED_WEIGHT)
        return np.hstack([sum(self._parts()), near_seeds / exposure[extra]])
