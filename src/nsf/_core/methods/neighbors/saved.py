"""The names of a solver's arrays in a checkpoint.

"0.name" is the likelihood's, "1.name" the first prior's, and so on. A shard's are "<shard>/name". nsf 0.1.0 had one
shard, whose arrays stood among the others, with eight columns for every prior.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

N_SHARDS = "n_shards"
_RELEASED = ("purity", "mean", "settled", "variance")  # what has since moved into the shards


def n_shards(state: Mapping[str, np.ndarray]) -> int:
    """Of the fit that was saved."""
    return int(state.get(N_SHARDS, 1))


def check(state: Mapping[str, np.ndarray], shards: int, factors: int) -> None:
    """Refuse the state of the same data and options if it has other numbers of these."""
    if (n_shards(state), state["0.loadings"].shape[1]) != (shards, factors):
        raise ValueError(
            "The checkpoint was made by a version of nsf that cut the tissue otherwise, or found other factors. "
            "Delete it to start anew."
        )


def shared(parts: Sequence[Any]) -> dict[str, np.ndarray]:
    """The state of the likelihood and the laws."""
    return {f"{i}.{name}": getattr(part, name) for i, part in enumerate(parts) for name in part.saved}


def restore_shared(state: Mapping[str, np.ndarray], parts: Sequence[Any]) -> None:
    """Set the attributes that `shared` read."""
    for i, part in enumerate(parts):
        for name in part.saved:
            vars(part)[name] = state[f"{i}.{name}"][..., : getattr(part, name).shape[-1]]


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
        elif N_SHARDS not in state and key.endswith(_RELEASED):
            keys[0][key.removeprefix("0.")] = key
    return ({name: state[key] for name, key in keys[index].items()} for index in range(n_shards(state)))
