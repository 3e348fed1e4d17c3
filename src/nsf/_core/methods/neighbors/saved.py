"""The names of a solver's arrays in a checkpoint.

"0.name" is the likelihood's, and "spatial.name" and "nonspatial.name" are the priors'. A shard's are "<shard>/name".
Up to nsf 0.2.0 the factors of a role were cut into groups, numbered from 1, the last of them with spare columns.
nsf 0.1.0 had one shard, whose arrays stood among the others.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

N_SHARDS = "n_shards"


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


def shared(parts: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The state of the likelihood and the laws."""
    return {f"{owner}.{name}": getattr(part, name) for owner, part in parts.items() for name in part.saved}


def restore_shared(state: Mapping[str, np.ndarray], parts: Mapping[str, Any]) -> None:
    """Set the attributes that `shared` read."""
    own = _by_role(state, {key: key for key in state if "/" not in key and not _has_moved(key)})
    for owner, part in parts.items():
        for name in part.saved:
            vars(part)[name] = own[f"{owner}.{name}"][..., : getattr(part, name).shape[-1]]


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
        elif N_SHARDS not in state and _has_moved(key):
            keys[0][key.removeprefix("0.")] = key
    return (_by_role(state, keys[index]) for index in range(n_shards(state)))


def _has_moved(key: str) -> bool:
    """Whether an array of nsf 0.1.0 is now a shard's."""
    owner, _, name = key.partition(".")
    return name in (("purity",) if owner == "0" else ("mean", "settled", "variance"))


def _by_role(state: Mapping[str, np.ndarray], keys: dict[str, str]) -> dict[str, np.ndarray]:
    """The arrays at some keys, by name. Numbered groups are joined; they stand in the file in their order."""
    pieces = defaultdict(list)
    for name, key in keys.items():
        group, dot, rest = name.partition(".")
        if group.isdigit() and group != "0":
            group = "spatial" if f"{group}.log_kernel" in state else "nonspatial"
        pieces[group + dot + rest].append(state[key])
    return {name: np.concatenate(each, -1) if len(each) > 1 else each[0] for name, each in pieces.items()}
