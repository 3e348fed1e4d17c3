"""Putting the shards' posteriors together."""

from functools import partial

import numpy as np

from nsf._core.methods.neighbors.field import KrigingField
from nsf._core.methods.neighbors.laws import Laws, SpatialLaw
from nsf._core.methods.neighbors.shard import Shard
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.model.fitted import Posterior
from nsf._core.runtime.crew import Crew
from nsf._core.space.tiles import Tile
from nsf._core.space.trend import Trend


def gather(
    crew: Crew[Shard], tiles: list[Tile], data: Dataset, model: Model, laws: Laws, boxes: np.ndarray
) -> tuple[Posterior, KrigingField | None]:
    """Each observation and each location takes its values from the shard that owns it."""
    sizes = crew.visit(Shard.lightened)
    crew.tidy()
    posterior = Posterior(*(np.empty((data.counts.shape[0], model.n_factors), np.float32) for _ in range(2)))
    field = _blank(data, model, laws["spatial"], boxes, np.append(0, np.cumsum(sizes))) if model.n_spatial else None
    filled = None if field is None else field.edges[:-1].copy()  # how far, in each section
    for tile, (own, part) in zip(tiles, crew.answers(partial(Shard.result, laws=laws)), strict=True):
        posterior.mean[tile.own], posterior.variance[tile.own] = own.mean, own.variance
        if field is not None and part is not None and filled is not None:
            at = np.repeat(filled - (np.cumsum(part.sizes) - part.sizes), part.sizes) + np.arange(len(part.points))
            field.points[at], field.residual[at], field.variance[at] = part.points, part.residual, part.variance
            filled += part.sizes
    return posterior, field


def _blank(data: Dataset, model: Model, law: SpatialLaw, boxes: np.ndarray, edges: np.ndarray) -> KrigingField:
    """With room for the values at the locations."""
    length_scale, amplitude, nugget = np.exp(law.log_kernel)
    return KrigingField(
        frame=data.locations.frame,
        trend=Trend(boxes, law.coefficients),
        points=np.empty((edges[-1], boxes.shape[-1])),
        edges=edges,
        kernel=model.kernel,
        length_scale=length_scale,
        amplitude=amplitude,
        nugget=nugget,
        residual=np.empty((edges[-1], model.n_spatial), np.float32),
        variance=np.empty((edges[-1], model.n_spatial), np.float32),
    )
