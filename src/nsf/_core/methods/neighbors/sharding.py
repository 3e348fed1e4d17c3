"""From a dataset to a crew of shards."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from nsf._core.counts import dealing
from nsf._core.counts.blocks import MANY_ROWS, Blocks, from_block
from nsf._core.methods.neighbors.observations import Counts, Values, full_purity
from nsf._core.methods.neighbors.pairs import Probes
from nsf._core.methods.neighbors.priors import Nonspatial, Prior, Spatial
from nsf._core.methods.neighbors.shard import Shard
from nsf._core.methods.neighbors.sites import Observations
from nsf._core.methods.neighbors.space import Space, n_patches
from nsf._core.methods.start import Begin
from nsf._core.model.centered import Centered, as_modeled
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.runtime import threads
from nsf._core.runtime.crew import Crew
from nsf._core.runtime.lanes import WIDE, WIDTH
from nsf._core.space import tiles
from nsf._core.space.geometry import Locations
from nsf._core.space.tiles import Tile

_MANY_NONZEROS = 2**26
_TILE_ROWS, _TILE_NONZEROS = (2**12, 2**15), 2**24
_REACH = (100, 700)  # the locations within a halo's width, where the counts are deep and where they are shallowest
_WATCHED_ROWS = 10_000


def is_small(data: Dataset) -> bool:
    """Whether it is one shard."""
    return data.counts.shape[0] <= MANY_ROWS and data.totals.nonzeros_by_gene.sum() <= _MANY_NONZEROS


def tiles_of(data: Dataset, model: Model) -> list[Tile]:
    """They follow from the data alone."""
    n_rows = data.counts.shape[0]
    if is_small(data):
        return tiles.whole(n_rows)
    row_nonzeros = data.totals.nonzeros_by_gene.sum() / n_rows
    most_rows = int(np.clip(_TILE_NONZEROS / row_nonzeros, *_TILE_ROWS))
    if data.coords is None:
        return tiles.runs(n_rows, most_rows)
    # Counts screen a location from those far off. Under a Matérn 3/2 kernel, that distance goes as their power −1/5.
    reach = int(np.clip(_REACH[1] * row_nonzeros ** (-2 / 5), *_REACH))
    return tiles.cut(data.locations, most_rows, reach if model.n_spatial else 0)


@dataclass(frozen=True)
class Recipe:
    """What all shards of a fit are made with."""

    model: Model
    n_neighbors: int
    begin: Begin
    n_rows: int  # of all shards
    n_shards: int
    roles_are_open: bool
    boxes: np.ndarray | None  # of the sections, if a factor is spatial
    offsets: np.ndarray | None  # of a real-valued model
    space: Space | None  # of the one shard, if it is at hand

    @property
    def lean(self) -> bool:
        """One shard keeps all that saves time. Several keep little, and work on sixteen factors at once."""
        return self.n_shards > 1

    @property
    def groups(self) -> tuple[list[slice], list[slice]]:
        """The columns of the spatial priors and of the others."""
        n_spatial, n_factors, width = self.model.n_spatial, self.model.n_factors, WIDE if self.lean else WIDTH
        return _groups(0, n_spatial, width), _groups(n_spatial, n_factors, width)


def crew_of(data: Dataset, parts: list[Tile], recipe: Recipe) -> Crew[Shard]:
    """The shards are made where the counts are."""
    counts, none = data.counts, dealing.no_rows(data.counts.shape[1])
    if not recipe.lean:
        if not counts.on_cluster:
            return Crew([partial(_shard, recipe, data, None, none)])
        return _on_cluster([partial(_of_block, recipe, replace(data, counts=none))], [counts.gather(parts[0].own)])
    plans = threads.run(partial(_Plan.of, data, recipe), parts)
    own, halos = zip(*parts, strict=True)
    if counts.on_cluster:
        blocks = ([counts.gather(np.sort(rows)) if len(rows) else None for rows in sets] for sets in (own, halos))
        return _on_cluster([partial(plan.of_blocks, tile) for plan, tile in zip(plans, parts, strict=True)], *blocks)
    dealt = dealing.deal(counts, own + halos)
    return Crew([plan.shard for plan in plans], dealt[: len(parts)], dealt[len(parts) :])


def _on_cluster(*arguments: list) -> Crew[Shard]:
    from nsf._core.runtime.crew_dask import ClusterCrew

    return ClusterCrew(*arguments)


def _of_block(recipe: Recipe, data: Dataset, block: sp.csr_array) -> Shard:
    return _shard(recipe, replace(data, counts=from_block(block)), None, data.counts)


@dataclass(frozen=True)
class _Plan:
    """All but the counts of one shard among several."""

    recipe: Recipe
    data: Dataset
    locations: Locations | None

    @classmethod
    def of(cls, data: Dataset, recipe: Recipe, tile: Tile) -> "_Plan":
        rows = np.concatenate(tile)
        own = replace(data, coords=None).at(rows, dealing.no_rows(data.counts.shape[1]))
        return cls(recipe, own, data.locations.at(rows) if recipe.model.n_spatial else None)

    def shard(self, own: Blocks, halo: Blocks) -> Shard:
        return _shard(self.recipe, replace(self.data, counts=own), self.locations, halo)

    def of_blocks(self, tile: Tile, *blocks: sp.csr_array | None) -> Shard:
        pairs = zip(blocks, tile, strict=True)
        return self.shard(*(self.data.counts if block is None else dealing.kept(block, rows) for block, rows in pairs))


def _shard(recipe: Recipe, data: Dataset, locations: Locations | None, halo: Blocks) -> Shard:
    """`data` has the owned rows' counts, and all else for the halo too."""
    model, n_rows, n_own = recipe.model, len(data.batches), data.counts.shape[0]
    first = recipe.begin(replace(data, counts=data.counts.above(halo).kept()) if recipe.lean else data)
    spatial, others = recipe.groups
    empty: dict = dict.fromkeys(("mean", "settled", "variance", "variance_kl"))
    priors: list[Prior] = [Nonspatial(columns, n_own=n_own, **empty) for columns in others]
    probes = None
    if model.n_spatial:
        locations, fewest = locations or data.locations, -(-n_patches(model) // recipe.n_shards)
        space = recipe.space or Space.of(locations, recipe.n_neighbors, model, fewest, recipe.boxes)
        space = space.with_halo(n_own) if recipe.lean else space
        priors[:0] = [Spatial(columns, space=space, lean=recipe.lean, **empty) for columns in spatial]
        if recipe.roles_are_open:
            probes = Probes.of(locations, -(-recipe.n_rows // MANY_ROWS) if recipe.lean else 1)
    return Shard(
        model=model,
        observations=_observations(recipe, data, halo),
        priors=tuple(prior.restarted(first.mean) for prior in priors),
        n_rows=n_rows,
        n_own=n_own,
        lean=recipe.lean,
        first=replace(first, mean=np.empty((0, model.n_factors))),
        probes=probes,
        stride=recipe.n_rows // _WATCHED_ROWS + 1,
        first_mean=first.mean.astype(np.float32) if not recipe.lean else None,
    )


def _observations(recipe: Recipe, data: Dataset, halo: Blocks) -> Observations:
    model, n_own = recipe.model, data.counts.shape[0]
    if recipe.offsets is not None:
        own, other = (
            Centered(as_modeled(counts, data.size_factors[rows], model), recipe.offsets, data.batches[rows])
            for counts, rows in ((data.counts, slice(n_own)), (halo, slice(n_own, None)))
        )
        return Values(own, other, model.n_factors)
    size_factors = data.size_factors.astype(np.float32)[:, None]
    purity = full_purity(len(size_factors), model.n_factors, lean=recipe.lean)
    return Counts(data.counts, halo, size_factors, data.batches, data.n_batches, model.likelihood == "nb", purity)


def _groups(start: int, stop: int, width: int) -> list[slice]:
    return [slice(first, min(first + width, stop)) for first in range(start, stop, width)]
