"""The whole search for factors: a sample at the finest scale that shows something, and then all rows."""

from nsf._core.methods.checkpoint import Checkpoint
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.selection import pools
from nsf._core.selection.found import Found
from nsf._core.selection.growth import grow
from nsf._core.selection.search import search


def find(data: Dataset, model: Model, seed: int, label: str | None, saved: Checkpoint | None) -> Found:
    """It goes on from the checkpoint, and saves each step there. Without a label there are no progress bars."""

    def kept(found: Found) -> Found:
        if saved:
            saved.save_search(vars(found))
        return found

    found = Found.restored(saved.search) if saved and saved.search else kept(_in_sample(data, model, seed, label))
    if not found.is_complete:
        in_order = pools.pooled(data, pools.finest(data)).data
        while not found.is_complete:
            found = kept(grow(in_order, found, label))
    return found


def _in_sample(data: Dataset, model: Model, seed: int, label: str | None) -> Found:
    for size in pools.sizes(data):
        found = _at_scale(data, size, model, seed, label)
        if not model.learns_number:
            return found.completed()
        if found.n_factors > 1:
            break
    return found


def _at_scale(data: Dataset, size: int, model: Model, seed: int, label: str | None) -> Found:
    if size == 1:
        return search(data, model, seed, label)
    pooled, members = pools.pooled(data, size)
    return search(pooled, model, seed, label).unpooled(members)
