"""The names of a solver's arrays in a checkpoint.

"0.name" is the likelihood's, and "spatial.name" and "nonspatial.name" are the priors'. A shard's are "<shard>/name".
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

N_SHARDS = "n_shards"


def check(state: Mapping[str, np.ndarray], shards: int, factors: int) -> None:
    """Refuse the state of the same data and options if it has other numbers of these."""
    if (int(state[N_SHARDS]), state["0.loadings"].shape[1]) != (shards, factors):
        raise ValueError(
            "The checkpoint was made by a run that cut the tissue otherwise, or found other factors. "
            "Delete it to start anew."
        )


def shared(parts: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The state of the likelihood and the laws."""
    return {f"{owner}.{name}": getattr(part, name) for owner, part in parts.items() for name in part.saved}


def restore_shared(state: Mapping[str, np.ndarray], parts: Mapping[str, Any]) -> None:
    """Set the attributes that `shared` read."""
    for owner, part in parts.items():
        for name in part.saved:
            vars(part)[name] = state[f"{owner}.{name}"]


def of_shard(index: int, state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A shard's state under its names in the file."""
    return {f"{index}/{name}": array for name, array in state.items()}


def by_shard(state: Mapping[str, np.ndarray]) -> Iterator[dict[str, np.ndarray]]:
    """Each shard's state. Only one is read at a time."""
    keys: dict[int, dict[str, str]] = defaultdict(dict)
    for key in state:
        shard, slash, name = key.partition("/")
        if slash:
            keys[int(shard)][name] = key
    return ({name: state[key] for name, key in keys[index].items()} for index in range(int(state[N_SHARDS])))
