"""Each observation's type after a deconvolution, and how probable that is."""

import numpy as np

from nsf._core.model.dataset import Dataset
from nsf._core.model.fitted import Fit
from nsf._core.model.postprocess import normalized
from nsf._core.reference import unknown
from nsf._core.reference.atlas import Atlas
from nsf._core.runtime import chunks

_FAINT = 0.3  # a type's odds grow with its share up to about this one, and then with the square


def labelled(
    data: Dataset, fit: Fit, units: np.ndarray, codes: np.ndarray, atlas: Atlas | None
) -> tuple[np.ndarray, np.ndarray]:
    """The types' codes with −1 for unknown, and their probabilities.

    The factors have such `codes` too, and `units` are the cells in a unit of each.
    """
    columns, units = np.argsort(codes)[(codes < 0).sum() :], units * ~fit.is_background

    def leading(run: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # What the cell has made itself counts half: its lineage was inferred from the same counts, and may be wrong.
        shares = normalized(fit.factors_at(run) * units, 1) / 2 + normalized(fit.own_at(run) * units, 1) / 2
        shares = np.column_stack([shares[:, columns], shares[:, codes < 0].sum(1)])
        chances = normalized(shares * (shares + _FAINT), 1)
        return chances[:, :-1].argmax(1), chances[:, :-1].max(1), chances[:, -1].copy()

    leaders, of_leader, of_extra = map(np.concatenate, zip(*chunks.each(leading, len(data.batches)), strict=True))
    states, profiles = fit.loadings[:, columns], normalized(fit.loadings[:, columns] + 1e-9, 0)
    if atlas is not None:
        parts = [own[:, None] * normalized(each, 1) for own, each in zip(states.T, atlas.states, strict=True)]
        states, profiles = np.hstack(parts), atlas.profiles
    genes = fit.expectation._replace(loadings=np.hstack([states, fit.loadings[:, codes < 0]]))
    is_led = (data.size_factors > 0) & (of_leader > of_extra)
    of_none = unknown.probabilities(data, genes, profiles, np.where(is_led, leaders, -1))
    of_leader, of_unknown = of_leader * (1 - of_none), of_extra + (1 - of_extra) * of_none
    return np.where(of_leader > of_unknown, leaders, -1), np.maximum(of_leader, of_unknown)
