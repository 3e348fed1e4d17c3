"""A shard's counts where each factor is a mixture of states."""

from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np

from nsf._core.counts.allocation import Allocation, allocate
from nsf._core.counts.blocks import Blocks
from nsf._core.methods.neighbors.observations import ObservedCounts
from nsf._core.model.definition import PSEUDOCOUNT
from nsf._core.model.expectation import Expectation
from nsf._core.model.postprocess import normalized
from nsf._core.runtime import threads
from nsf._core.runtime.jit import compiled_as_written
from nsf._core.runtime.lanes import aligned, padded, width_for


@dataclass(frozen=True)
class ObservedStates(ObservedCounts):
    """The priors see only the factors. Each pass takes the shares of their states one step further."""

    profiles: np.ndarray = field(kw_only=True)  # columns that sum to one, [J, states]
    owners: np.ndarray = field(kw_only=True)  # the factor of each
    usual: np.ndarray = field(kw_only=True)  # their shares of their factors' counts, float32
    shares: np.ndarray = field(kw_only=True)  # the same in each row; each pass overwrites them, [N, states]
    settled_shares: np.ndarray = field(kw_only=True)  # without their momentum

    @classmethod
    def of(cls, counts: ObservedCounts, profiles: list[np.ndarray]) -> Self:
        """At the usual shares, given each factor's `FactorPrior.profile`."""
        usual = np.concatenate([normalized(states.sum(0), 0) for states in profiles], dtype=np.float32)
        owners = np.repeat(np.arange(len(profiles)), [states.shape[1] for states in profiles])
        shares, joined = np.tile(usual, (len(counts.batches), 1)), normalized(np.hstack(profiles), 0)
        return cls(**vars(counts), profiles=joined, owners=owners, usual=usual, shares=shares, settled_shares=shares)

    def state(self) -> dict[str, np.ndarray]:
        return super().state() | {"shares": self.shares, "settled_shares": self.settled_shares}

    def _allocate(
        self, counts: Blocks, rows: slice, typical: np.ndarray, genes: Expectation, renew: bool, summed: bool
    ) -> Allocation:
        """The loadings are fixed, so nothing is summed by gene. The purity is taken from the factors' means."""
        owners, shares = self.owners, self.shares[rows]
        # With this scale, a unit of a factor gives the same number of counts in whatever states.
        scale = genes.factor_exposure()[:, owners] / genes._replace(loadings=self.profiles).factor_exposure()
        factors, by_factor = aligned(len(shares), width_for(len(owners)), fill=0), np.zeros_like(typical[rows])
        threads.by_rows(partial(_split, owners, padded(scale)), typical[rows], shares, self.batches[rows], factors)
        allocated = allocate(counts, factors, padded(self.profiles), by_gene=False)
        join = partial(_join, owners, PSEUDOCOUNT * self.usual)
        threads.by_rows(join, allocated.by_observation, by_factor, shares, self.settled_shares[rows])
        squared = allocated.squared
        if renew:
            means = super()._allocate(counts, rows, typical, genes, renew, False)
            squared = by_factor * (means.squared + 1e-20) / (means.by_observation + 1e-20)
        return Allocation(by_factor, np.zeros((len(self.profiles), typical.shape[1])), allocated.log_rate, squared)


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
    owners: np.ndarray,
    usual: np.ndarray,
    by_state: np.ndarray,
    by_factor: np.ndarray,
    shares: np.ndarray,
    settled: np.ndarray,
) -> None:
    """Add the states' counts to their factors', and renew their shares. A pseudocount keeps each state alive."""
    sums = np.empty(by_factor.shape[1], np.float32)
    for i in range(len(shares)):
        sums[:] = 0
        for k in range(len(owners)):
            by_factor[i, np.uintp(owners[k])] += by_state[i, k]
        for k in range(len(owners)):
            new = (by_state[i, k] + usual[k]) / (by_factor[i, np.uintp(owners[k])] + np.float32(PSEUDOCOUNT))
            root = np.sqrt(min(max(new / settled[i, k], np.float32(0.3)), np.float32(3)))
            shares[i, k], settled[i, k] = new * root * np.sqrt(root), new  # with momentum, as in `nmf.ahead`
            sums[np.uintp(owners[k])] += shares[i, k]
        for k in range(len(owners)):
            shares[i, k] /= sums[np.uintp(owners[k])]
