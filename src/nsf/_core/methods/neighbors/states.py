"""A shard's counts where each factor is a mixture of states."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from nsf._core.counts.allocation import Allocation, allocate
from nsf._core.counts.blocks import Blocks
from nsf._core.methods.neighbors.observations import Counts, Genes
from nsf._core.model.definition import States
from nsf._core.runtime import threads
from nsf._core.runtime.jit import compiled_as_written
from nsf._core.runtime.lanes import aligned, padded, width_for

_USUAL_COUNTS = 0.1  # added to a factor's in each observation, in the usual shares, so that no state dies there


@dataclass(frozen=True)
class CountsOfStates(Counts):
    """The priors see only the factors. Each pass takes the shares of their states one step further."""

    states: States = field(kw_only=True)
    shares: np.ndarray = field(kw_only=True)  # of their factors' counts; each pass overwrites them, [N, states]

    @classmethod
    def of(cls, counts: Counts, states: States) -> Self:
        """At the usual shares."""
        shares = np.tile(states.shares.astype(np.float32), (len(counts.batches), 1))
        return cls(**vars(counts), states=states, shares=shares)

    def __copy__(self) -> Self:
        return replace(super().__copy__(), shares=self.shares.copy())

    def state(self) -> dict[str, np.ndarray]:
        return super().state() | {"shares": self.shares}

    def restored(self, state: dict[str, np.ndarray]) -> Self:
        return replace(super().restored(state), shares=state["shares"].copy())

    def _allocate(self, counts: Blocks, rows: slice, typical: np.ndarray, request: Genes, refresh: bool) -> Allocation:
        """The loadings are fixed, so nothing is summed by gene. The purity is taken from the factors' means."""
        (profiles, owners, usual), shares = self.states, self.shares[rows]
        # With this scale, a unit of a factor gives the same number of counts in whatever states.
        scale = (request.batch_effects @ request.loadings)[:, owners] / (request.batch_effects @ profiles)
        factors, by_factor = aligned(len(shares), width_for(len(owners)), fill=0), np.zeros_like(typical[rows])
        threads.by_rows(partial(_split, owners, padded(scale)), typical[rows], shares, self.batches[rows], factors)
        allocated = allocate(counts, factors, padded(profiles), by_gene=False)
        usual = (_USUAL_COUNTS * usual).astype(np.float32)
        threads.by_rows(partial(_join, owners, usual), allocated.by_observation, by_factor, shares)
        squared = allocated.squared
        if refresh:
            means = super()._allocate(counts, rows, typical, request, refresh)
            squared = by_factor * (means.squared + 1e-20) / (means.by_observation + 1e-20)
        return Allocation(by_factor, np.zeros((len(profiles), typical.shape[1])), allocated.log_rate, squared)


@compiled_as_written
def _split(
    owners: np.ndarray, scale: np.ndarray, factors: np.ndarray, shares: np.ndarray, batches: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(shares)):
        own = scale[np.uintp(batches[i])]
        for k in range(len(owners)):
            out[i, k] = factors[i, np.uintp(owners[k])] * shares[i, k] * own[k]


@compiled_as_written
def _join(
    owners: np.ndarray, usual: np.ndarray, by_state: np.ndarray, by_factor: np.ndarray, shares: np.ndarray
) -> None:
    """Add the states' counts to their factors', and renew their shares."""
    for i in range(len(shares)):
        for k in range(len(owners)):
            by_factor[i, np.uintp(owners[k])] += by_state[i, k]
        for k in range(len(owners)):
            shares[i, k] = (by_state[i, k] + usual[k]) / (by_factor[i, np.uintp(owners[k])] + np.float32(_USUAL_COUNTS))
