"""From a dataset to a crew of shards."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import scipy.sparse as sp

from nsf._core.counts import partition
from nsf._core.counts.blocks import Blocks, from_block
from nsf._core.methods.neighbors.observations import Counts, Values
from nsf._core.methods.neighbors.pace import Pace
from nsf._core.methods.neighbors.pairs import Probes
from nsf._core.methods.neighbors.priors import Nonspatial, Prior
from nsf._core.methods.neighbors.rest import Rest
from nsf._core.methods.neighbors.shard import Shard
from nsf._core.methods.neighbors.sites import Observations
from nsf._core.methods.neighbors.space import Space, n_patches
from nsf._core.methods.neighbors.spatial import Spatial
from nsf._core.methods.neighbors.states import CountsOfStates
from nsf._core.methods.start import Begin, Start
from nsf._core.model.centered import Centered, as_modeled
from nsf._core.model.dataset import MANY_ROWS, Dataset
from nsf._core.model.definition import Model, States
from nsf._core.runtime import arrays, threads
from nsf._core.runtime.executor import Executor
from nsf._core.runtime.lanes import padded
from nsf._core.space import tiles
from nsf._core.space.geometry import Locations
from nsf._core.space.tiles import Tile

_TILE_ROWS, _TILE_NONZEROS = (4_000, 25_000), 2**24
_REACH = (50, 900)  # the locations within a halo's width, where the counts are deep and where they are shallowest
_WATCHED_ROWS = 10_000


def tiles_of(data: Dataset, model: Model) -> list[Tile]:
    """They follow from the data alone."""
    n_rows = data.counts.shape[0]
    if data.is_small:
        return tiles.runs(n_rows, n_rows)
    row_nonzeros = data.totals.nonzeros_by_gene.sum() / n_rows
    most_rows = int(np.clip(_TILE_NONZEROS / row_nonzeros, *_TILE_ROWS))
    if data.coords is None:
        return tiles.runs(n_rows, most_rows)
    # Counts screen a location from those far off, so a halo is the wider the fewer they are.
    reach = int(np.clip(_REACH[1] * row_nonzeros**-0.6, *_REACH))
    return tiles.cut(data.locations, most_rows, reach if model.n_spatial else 0)


@dataclass(frozen=True)
class Recipe:
    """What all shards of a fit are made with."""

    model: Model
    n_neighbors: int
    pace: Pace
    begin: Begin
    n_rows: int  # of all shards
    n_shards: int
    roles_are_open: bool
    boxes: np.ndarray  # of the sections; empty unless a factor is spatial
    offsets: np.ndarray | None  # of a real-valued model
    space: Space | None  # of the one shard, if it is at hand
    shallow: bool
    states: States | None

    @property
    def lean(self) -> bool:
        """One shard keeps all that saves time. Several keep little, and work on sixteen factors at once."""
        return self.n_shards > 1


def crew_of(data: Dataset, parts: list[Tile], recipe: Recipe) -> Executor[Shard]:
    """The shards are made where the counts are."""
    counts = data.counts
    if not recipe.lean:
        if not counts.on_cluster:
            return Executor([partial(_only_shard, recipe, data)])
        without_counts = replace(data, counts=partition.no_rows(counts.shape[1]))
        return _on_cluster([partial(_only_shard, recipe, without_counts)], [counts.gather(parts[0].own)])
    plans = threads.run(partial(_Plan.of, data, recipe, partition.place_for(counts)), parts)
    own, halos = zip(*parts, strict=True)
    if counts.on_cluster:
        blocks = ([counts.gather(np.sort(rows)) for rows in sets] for sets in (own, halos))
        return _on_cluster([plan.shard for plan in plans], *blocks)
    dealt = partition.split(counts, own + halos)
    return Executor([plan.of_split for plan in plans], dealt[: len(parts)], dealt[len(parts) :])


def _on_cluster(*arguments: list) -> Executor[Shard]:
    from nsf._core.runtime.executor_dask import DaskExecutor

    return DaskExecutor(*arguments)


def _only_shard(recipe: Recipe, data: Dataset, block: sp.csr_array | None = None) -> Shard:
    data, model = data if block is None else replace(data, counts=from_block(block)), recipe.model
    space = recipe.space or (Space.of(data.locations, recipe.n_neighbors, model) if model.n_spatial else None)
    probes = Probes.of(data.locations, 1) if recipe.roles_are_open else None
    first = recipe.begin(data)
    shard = _shard(recipe, data, partition.no_rows(data.counts.shape[1]), first, space, probes)
    return replace(shard, seen_mean=padded(first.mean))


@dataclass(frozen=True)
class _Plan:
    """All but the counts of one shard among several. The rows are its tile's, and then the halo's."""

    recipe: Recipe
    put: partition.Put
    data: Dataset
    locations: Locations | None
    ranks: list[np.ndarray]  # of the tile's rows among themselves, and of the halo's

    @classmethod
    def of(cls, data: Dataset, recipe: Recipe, put: partition.Put, tile: Tile) -> Self:
        rows, ranks = np.concatenate(tile), [arrays.ranks(part).astype(np.int32) for part in tile]
        own = replace(data, coords=None).at(rows, partition.no_rows(data.counts.shape[1]))
        return cls(recipe, put, own, data.locations.at(rows) if recipe.model.n_spatial else None, ranks)

    def of_split(self, *blocks: Callable[[], sp.csr_array]) -> Shard:
        return self.shard(*(block() for block in blocks))

    def shard(self, *blocks: sp.csr_array) -> Shard:
        """From the counts of the tile and of the halo, each by ascending row."""
        recipe, n_own, space, probes = self.recipe, len(self.ranks[0]), None, None
        order = np.arange(len(self.data.batches))
        if (locations := self.locations) is not None:
            fewest = -(-n_patches(recipe.model) // recipe.n_shards)
            space = Space.of(locations, recipe.n_neighbors, recipe.model, fewest, recipe.boxes)
            order = np.lexsort((space.rows, order >= n_own))  # so that sites reach the graph in the order of memory
            space = space.with_halo(order, n_own)
            if recipe.roles_are_open:
                locations = replace(locations, of_observation=locations.of_observation[order])
                probes = Probes.of(locations, -(-recipe.n_rows // MANY_ROWS))
        ranks = np.split(np.concatenate(self.ranks)[order], [n_own])
        own, halo = (block[rows] for block, rows in zip(blocks, ranks, strict=True))
        data = self.data.at(order, from_block(own, halo) if halo.shape[0] else from_block(own))
        first, data = recipe.begin(data), replace(data, counts=partition.packed(own, self.put))
        shard = _shard(recipe, data, partition.packed(halo, self.put), first, space, probes)
        return replace(shard, order=order[:n_own].astype(np.min_scalar_type(n_own)))


def _shard(
    recipe: Recipe, data: Dataset, halo: Blocks, first: Start, space: Space | None, probes: Probes | None
) -> Shard:
    """`data` has the counts of the owned rows, and all else for the halo too."""
    n_spatial, n_factors, n_own = recipe.model.n_spatial, recipe.model.n_factors, data.counts.shape[0]
    blank: dict = dict.fromkeys(("mean", "settled", "variance"))
    priors: list[Prior] = []
    if space is not None:
        rest = Rest.first(n_spatial)
        priors.append(Spatial(slice(0, n_spatial), **blank, space=space, lean=recipe.lean, pace=recipe.pace, rest=rest))
    if n_spatial < n_factors:
        priors.append(Nonspatial(slice(n_spatial, n_factors), **blank, n_own=n_own))
    return Shard(
        model=recipe.model,
        observations=_observations(recipe, data, halo),
        priors=tuple(prior.restarted(first.mean) for prior in priors),
        n_rows=len(data.batches),
        n_own=n_own,
        lean=recipe.lean,
        first=replace(first, mean=np.empty((0, recipe.model.n_factors))),
        probes=probes,
        stride=recipe.n_rows // _WATCHED_ROWS + 1,
    )


def _observations(recipe: Recipe, data: Dataset, halo: Blocks) -> Observations:
    model, n_own = recipe.model, data.counts.shape[0]
    if recipe.offsets is None:
        plain = Counts.first(data, halo, model, lean=recipe.lean, shallow=recipe.shallow)
        return plain if recipe.states is None else CountsOfStates.of(plain, recipe.states)
    own, other = (
        Centered(as_modeled(counts, data.size_factors[rows], model), recipe.offsets, data.batches[rows])
        for counts, rows in ((data.counts, slice(n_own)), (halo, slice(n_own, None)))
    )
    return Values(own, other, model.n_factors)
