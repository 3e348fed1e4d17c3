"""From a dataset to its shards."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import scipy.sparse as sp

from nsf._core.counts import partition
from nsf._core.counts.blocks import Blocks, from_block
from nsf._core.methods.neighbors.latent import Latent
from nsf._core.methods.neighbors.observations import Observations, ObservedCounts, ObservedValues
from nsf._core.methods.neighbors.shard import Shard
from nsf._core.methods.neighbors.space import Space
from nsf._core.methods.neighbors.states import ObservedStates
from nsf._core.methods.start import Start
from nsf._core.methods.training import Effort
from nsf._core.model.centered import Centered, as_modeled
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.runtime import arrays, threads
from nsf._core.runtime.executor import Executor
from nsf._core.runtime.executor_dask import DaskExecutor
from nsf._core.runtime.lanes import padded
from nsf._core.runtime.tasks import Call
from nsf._core.space import tiles
from nsf._core.space.geometry import Locations
from nsf._core.space.tiles import Tile

_TILE_ROWS = (4_000, 25_000)  # a smaller tile would be mostly halo, and a larger one would not stay in the cache
_TILE_NONZEROS = 2**24  # so that each thread can unpack its tile's counts
_REACH = (50, 900)  # the locations within a halo's width, where the counts are deep and where they are shallowest


def tiles_of(data: Dataset, model: Model, *, by_block: bool = False) -> list[Tile]:
    """They follow from the data alone."""
    n_rows = data.counts.shape[0]
    if data.is_small:
        return tiles.runs(n_rows, n_rows)
    if by_block:
        return [Tile(np.arange(run.start, run.stop), np.arange(0)) for run in arrays.slices(data.counts.edges)]
    row_nonzeros = data.totals.nonzeros_by_gene.sum() / n_rows
    most_rows = int(np.clip(_TILE_NONZEROS / row_nonzeros, *_TILE_ROWS))
    if data.coords is None:
        return tiles.runs(n_rows, most_rows)
    # Counts screen a location from those far off, so a halo is the wider the fewer they are.
    reach = int(np.clip(_REACH[1] * row_nonzeros**-0.6, *_REACH))
    return tiles.cut(data.locations, most_rows, reach if model.n_spatial else 0)


@dataclass(frozen=True)
class Builder:
    """What all shards of a fit are made with."""

    model: Model
    start: Start
    effort: Effort
    boxes: np.ndarray | None  # of the sections, if a factor is spatial
    offsets: np.ndarray | None  # of a real-valued model

    def shards(self, data: Dataset, parts: list[Tile], space: Space | None) -> Executor[Shard]:
        """They are made where the counts are. The `space` of a single one may be at hand."""
        counts, nothing = data.counts, partition.no_rows(data.counts.shape[1])
        if len(parts) == 1 and counts.on_cluster:
            calls = [Call(self._only, replace(data, counts=nothing), space, *counts.gather([parts[0].own]))]
        elif len(parts) == 1:
            calls = [Call(self._only, data, space)]
        elif self.effort.by_block:
            blocks = zip(parts, counts.parts if counts.on_cluster else counts.apart(), strict=True)
            calls = [Call(self._of_block, data.at(tile.own, nothing), block) for tile, block in blocks]
        else:
            shared = replace(self, effort=self.effort._replace(n_patches=-(-self.effort.n_patches // len(parts))))
            sets = list(map(np.concatenate, parts))
            plans = threads.run(partial(_Plan.of, data, shared, partition.place_for(counts)), parts)
            calls = [Call(plan.shard, block) for plan, block in zip(plans, partition.split(counts, sets), strict=True)]
        return DaskExecutor(calls) if counts.on_cluster else Executor(calls)

    def shard(self, data: Dataset, halo: Blocks, mean: np.ndarray, space: Space | None) -> Shard:
        """At a first mean, with no variance. `data` has the counts of the owned rows, and all else for the halo too."""
        mean, spatial = padded(mean), np.s_[:, : self.model.n_spatial]
        if space is not None and len(space.members) < len(mean):
            members = arrays.indicator(space.rows, len(space.members))
            mean[spatial] = (members @ mean[spatial] / members.sum(1)[:, None])[space.rows]
        return Shard(self._observations(data, halo), Latent(mean, mean, np.zeros_like(mean)), space)

    def _only(self, data: Dataset, space: Space | None, block: sp.csr_array | None = None) -> Shard:
        data = data if block is None else replace(data, counts=from_block(block))
        if space is None and self.model.n_spatial:
            space = Space.of(data.locations, self.model, self.effort)
        halo = partition.no_rows(data.counts.shape[1])
        return self.shard(data, halo, self.start.mean_at(data, self.model), space)

    def _of_block(self, data: Dataset, block: Blocks | sp.csr_array) -> Shard:
        counts = block if isinstance(block, Blocks) else from_block(block)
        mean = self.start.mean_at(replace(data, counts=counts.read()), self.model)
        return self.shard(replace(data, counts=counts), data.counts, mean, None)

    def _observations(self, data: Dataset, halo: Blocks) -> Observations:
        model, n_own = self.model, data.counts.shape[0]
        if self.offsets is None:
            counts = ObservedCounts.first(data, halo, model)
            profiles = [factor.profile for factor in model.factors if factor.profile is not None]
            return ObservedStates.of(counts, profiles) if any(own.shape[1] > 1 for own in profiles) else counts
        own, other = (
            Centered(as_modeled(counts, data.size_factors[rows], model), self.offsets, data.batches[rows])
            for counts, rows in ((data.counts, slice(n_own)), (halo, slice(n_own, None)))
        )
        return ObservedValues(own, other, model.n_factors)


@dataclass(frozen=True)
class _Plan:
    """All but the counts of one shard among several. The rows are its tile's, and then the halo's."""

    builder: Builder
    put: partition.Put
    data: Dataset
    locations: Locations | None
    tile: Tile

    @classmethod
    def of(cls, data: Dataset, builder: Builder, put: partition.Put, tile: Tile) -> Self:
        rows = np.concatenate(tile)
        own = replace(data, coords=None).at(rows, partition.no_rows(data.counts.shape[1]))
        return cls(builder, put, own, data.locations.at(rows) if builder.model.n_spatial else None, tile)

    def shard(self, block: sp.csr_array) -> Shard:
        """From the counts of the tile and its halo, by ascending row."""
        builder, n_own, order, space = self.builder, len(self.tile.own), np.arange(len(self.data.batches)), None
        if self.locations is not None:
            space = Space.of(self.locations, builder.model, builder.effort, builder.boxes)
            order = np.lexsort((space.rows, order >= n_own))  # so that sites reach the graph in the order of memory
            space = space.with_halo(order, n_own)
        own, halo = (block[rows] for rows in np.split(arrays.ranks(np.concatenate(self.tile))[order], [n_own]))
        data = self.data.at(order, from_block(own, halo) if halo.shape[0] else from_block(own))
        mean, data = builder.start.mean_at(data, builder.model), replace(data, counts=partition.packed(own, self.put))
        shard = builder.shard(data, partition.packed(halo, self.put), mean, space)
        return replace(shard, order=order[:n_own].astype(np.min_scalar_type(n_own)))
