"""Rows with equal values, which their fingerprints cannot tell apart once they are renamed."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.inputs import coordinates
from nsf._adata.results import groups
from nsf._adata.results.alignment import hash_rows
from nsf._adata.results.stored import Stored
from nsf._core.runtime.arrays import inverted
from nsf._core.space.nearest import nearest


def made_distinct(loadings: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """With the last bits changed in rows that equal another, as those of genes do that belong to one factor alone.

    The most abundant gene keeps its row, and each next one's is a rounding error smaller.
    """
    by_rate = np.argsort(-rates, kind="stable")
    hashes = pd.Series(hash_rows(loadings[by_rate]))
    steps = hashes.groupby(hashes).cumcount().to_numpy()[inverted(by_rate)]
    return loadings * (1 - steps * np.finfo(float).eps)[:, None]


def place_empty(adata: AnnData, model: Stored, keys: dict[str, Any], rows: np.ndarray, certain: np.ndarray) -> None:
    """Mend the `rows` of observations without counts, which all have the factors 0. `keys` are the fit's arguments.

    The fit has for each the prediction at its place, so it is found again by its section, its batch and its place.
    """
    if not len(lost := np.flatnonzero(~certain & (model.size_factors[rows] == 0))):
        return
    empty, coords = np.flatnonzero(model.size_factors == 0), _places(adata, model, keys["spatial_key"])
    sections = groups.codes_by_label(adata, keys["library_key"], model.sections[rows], model.section_names, certain)
    batches = groups.codes_by_label(adata, keys["batch_key"], model.batches[rows], model.batch_names, certain)
    best = np.full(len(rows), np.inf)
    for section, batch in np.unique([model.sections[empty], model.batches[empty]], axis=1).T:
        theirs = empty[(model.sections[empty] == section) & (model.batches[empty] == batch)]
        own = lost[np.isin(sections[lost], [section, -1]) & np.isin(batches[lost], [batch, -1])]
        gaps, found = np.zeros((len(own), 1)), np.zeros((len(own), 1), int)
        if coords is not None and len(own):
            predicted = model.fit.at(coords[own], np.full(len(own), section)).mean
            gaps, found = nearest(model.fit.posterior.take(theirs).mean, predicted, 1)
        is_better = gaps[:, 0] < best[own]
        rows[own[is_better]], best[own[is_better]] = theirs[found[is_better, 0]], gaps[is_better, 0]


def _places(adata: AnnData, model: Stored, spatial_key: Any) -> np.ndarray | None:
    """The coordinates, if the fit can still predict at them."""
    if (field := model.fit.field) is not None:
        with suppress(ValueError):
            coords = coordinates.read(adata, spatial_key)
            return coords if coords.shape[1] == field.points.shape[1] else None
    return None
