"""Moran's I of a fit's factors, summed section by section where the posterior is."""

from functools import partial

import numpy as np

from nsf._core.model.dataset import Dataset
from nsf._core.model.fitted import Fit, Posterior
from nsf._core.runtime import chunks, remote
from nsf._core.runtime.arrays import by_code, indicator
from nsf._core.space import moran


def morans_i(data: Dataset, fit: Fit) -> np.ndarray:
    """Of their averages at the locations of the measured observations, [L]."""
    locations, rows = data.measured_locations, np.flatnonzero(data.size_factors)
    weights = np.zeros(len(data.batches))
    weights[rows] = 1 / locations.sizes[locations.of_observation]
    means = fit.activity(weights, data.batches).sum(0) / len(locations.points)
    sections = [
        (rows[own], locations.points[part], locations.of_observation[own] - part.start)
        for own, part in zip(by_code(data.sections[rows]), locations.sections, strict=False)
        if len(own)
    ]
    work, arrays = partial(_products, fit.genes_only, means), (fit.posterior.mean, fit.posterior.variance)
    return moran.ratio(np.sum(remote.in_sets(work, arrays, *zip(*sections, strict=True)), 0))


def _products(
    fit: Fit, means: np.ndarray, mean: np.ndarray, variance: np.ndarray, points: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    graph, average = (
        moran.graph(points, [slice(0, len(points))]),
        indicator(codes, len(points), 1 / np.bincount(codes)[codes]),
    )

    def of(run: slice) -> np.ndarray:
        return moran.products(graph, average @ fit.factors(Posterior(mean[:, run], variance[:, run])) - means[run])

    return np.hstack(chunks.each(of, len(means), chunks.ENTRIES // len(codes) + 1))
