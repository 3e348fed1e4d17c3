"""Putting the shards' posteriors together. Each observation and each location is taken from the shard that owns it."""

from functools import partial

import numpy as np

from nsf._core.methods.neighbors.field import KrigingField
from nsf._core.methods.neighbors.laws import Laws
from nsf._core.methods.neighbors.shard import Shard
from nsf._core.model.definition import Model
from nsf._core.model.fitted import Posterior
from nsf._core.runtime.arrays import inverted
from nsf._core.runtime.executor import Executor
from nsf._core.space.field import Trend
from nsf._core.space.geometry import Frame
from nsf._core.space.tiles import Tile


def posterior(crew: Executor[Shard], tiles: list[Tile], model: Model, *, fetch: bool) -> Posterior:
    """Without `fetch`, its arrays stay where the shards are."""
    joined = partial(crew.gather, fetch=fetch, places=[tile.own for tile in tiles], width=model.n_factors)
    return Posterior(*(joined(partial(Shard.at_observations, name=name)) for name in ("mean", "variance")))


def field(
    crew: Executor[Shard], frame: Frame, model: Model, laws: Laws, boxes: np.ndarray, *, fetch: bool
) -> KrigingField:
    """Its points are by section, and in each by shard. `fetch` is that of `posterior`."""
    points, edges = zip(*crew.map(Shard.locations), strict=True)
    order = np.argsort(np.concatenate([np.arange(len(boxes)).repeat(np.diff(each)) for each in edges]), kind="stable")
    places = np.split(inverted(order), np.cumsum([len(each) for each in points[:-1]]))
    joined = partial(crew.gather, fetch=fetch, places=places, width=model.n_spatial)
    length_scale, amplitude, nugget = np.exp(laws["spatial"].log_kernel)
    return KrigingField(
        frame=frame,
        trend=Trend(boxes, laws["spatial"].coefficients),
        points=np.concatenate(points)[order],
        edges=np.sum(edges, 0),
        kernel=model.kernel,
        length_scale=length_scale,
        amplitude=amplitude,
        nugget=nugget,
        **{name: joined(partial(Shard.at_locations, name=name, laws=laws)) for name in ("residual", "variance")},
    )
