"""The factors of a slide that no type of its reference matches."""

import numpy as np

from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model, States
from nsf._core.model.postprocess import normalized
from nsf._core.reference import matching
from nsf._core.selection.finding import find

_SEARCH = Model(1, 0, learns_number=True)


def lacking(data: Dataset, states: States, n_extra: int | None, seed: int, label: str | None) -> np.ndarray:
    """Their counts [J, n_extra], the largest first. A given number takes those that match worst."""
    if n_extra == 0:
        return np.zeros((data.counts.shape[1], 0))
    found = find(data, _SEARCH, seed, label, None)
    start = found.outline(data, _SEARCH.with_factors(found.n_factors))(data)
    shares, depths = normalized(np.exp(start.mean) * start.loadings.sum(0), 1), data.totals.by_observation
    profiles, sizes = normalized(start.loadings, 0), depths @ shares
    best = matching.scores(states.means, profiles, matching.company(shares, depths))
    if n_extra is None:  # a lone factor is the average profile, which has no markers
        n_extra = (best < matching.LEAST_SCORE).sum() if found.n_factors > 1 else 0
    chosen = np.argsort(best, kind="stable")[:n_extra]
    counts = (profiles * sizes)[:, chosen[np.argsort(-sizes[chosen], kind="stable")]]
    at_random = np.random.default_rng(seed).gamma(1.0, 1 / len(profiles), (len(profiles), n_extra - len(chosen)))
    return np.hstack([counts, data.totals.by_gene[:, None] * at_random])
