"""What a model is fitted to."""

from dataclasses import InitVar, dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nsf._core.counts.blocks import Blocks
from nsf._core.counts.summaries import Totals, totals
from nsf._core.runtime import memory
from nsf._core.space.geometry import Locations, locate

MANY_ROWS = 2**16
"""More rows are fitted in several shards. Those get their own copy, so the counts before it can stay lazy."""

_MANY_NONZEROS = 2**26  # half a gigabyte as CSR; shards pack theirs in under half of that
_ENOUGH_COUNTS = 24  # a factor with a fifth of them then shows in nearly every row that has it


@dataclass(frozen=True)
class Dataset:
    """Checked input. An observation whose size factor is zero was not measured."""

    counts: Blocks  # [N, J]
    size_factors: np.ndarray  # ν, [N]
    coords: np.ndarray | None  # [N, D]
    sections: np.ndarray  # codes, [N]
    batches: np.ndarray  # codes, [N]
    n_sections: int = 1
    n_batches: int = 1
    known_totals: InitVar[Totals | None] = None  # saves a pass; `replace` does not carry them over to other counts

    def __post_init__(self, known_totals: Totals | None) -> None:
        if known_totals is not None:
            object.__setattr__(self, "totals", known_totals)

    @cached_property
    def locations(self) -> Locations:
        """The distinct locations."""
        assert self.coords is not None
        return locate(self.coords, self.sections, self.n_sections, self.counts.spread)

    @cached_property
    def measured_locations(self) -> Locations:
        """Those of the observations that were measured."""
        assert self.coords is not None
        if (rows := self.size_factors > 0).all():
            return self.locations
        return locate(self.coords[rows], self.sections[rows], self.n_sections, self.counts.spread)

    @cached_property
    def totals(self) -> Totals:
        """Sums of the counts by observation, and by batch and gene."""
        return totals(self.counts, self.batches, self.n_batches)

    @property
    def samples(self) -> np.ndarray:
        """The codes of the batches, or else of the sections."""
        return self.batches if self.n_batches > 1 else self.sections

    @property
    def is_small(self) -> bool:
        """Whether it is fitted as one shard, and so in the order of its rows."""
        return self.counts.shape[0] <= MANY_ROWS and self.totals.nonzeros_by_gene.sum() <= _MANY_NONZEROS

    @property
    def shallowness(self) -> int:
        """How many typical observations it takes to tell a profile. A power of two, which a few counts seldom move."""
        return 2 ** round(np.log2(_ENOUGH_COUNTS / np.clip(np.median(self.totals.by_observation), 1, _ENOUGH_COUNTS)))

    def give_back(self) -> None:
        """Return freed memory to the system, if the data are large enough for that to matter."""
        if not self.is_small:
            memory.give_back()

    def with_counts(self, counts: Blocks) -> Self:
        """The same observations with other counts."""
        other = replace(self, counts=counts)
        if "locations" in vars(self):
            vars(other)["locations"] = self.locations
        return other

    def select(self, rows: np.ndarray, genes: np.ndarray | None = None) -> Self:
        """Some observations and some genes, both by ascending index. If both are given and whole, nothing is copied."""
        if genes is not None and (len(rows), len(genes)) == self.counts.shape:
            return self
        part = self.at(rows, self.counts.select(rows, genes, lazy=len(rows) > MANY_ROWS))
        if "totals" in vars(self) and (sums := self._totals_of_all_counts(rows, genes)) is not None:
            vars(part)["totals"] = sums
        if self.coords is not None and len(rows) and np.array_equal(rows, np.flatnonzero(self.size_factors)):
            vars(part)["locations"] = self.measured_locations
        return part

    def without_empty(self) -> Self:
        """The observations that were measured, and the genes that have counts."""
        return self.select(np.flatnonzero(self.size_factors), np.flatnonzero(self.totals.nonzeros_by_gene))

    def at(self, rows: np.ndarray, counts: Blocks) -> Self:
        """Some observations, given their counts."""
        return replace(
            self,
            counts=counts,
            size_factors=self.size_factors[rows],
            coords=None if self.coords is None else self.coords[rows],
            sections=self.sections[rows],
            batches=self.batches[rows],
        )

    def _totals_of_all_counts(self, rows: np.ndarray, genes: np.ndarray | None) -> Totals | None:
        """Those of some rows and genes, if they have all the counts. That saves a pass."""
        sums, columns = self.totals, slice(None) if genes is None else genes
        in_rows, in_genes = sums.nonzeros_by_observation[rows], sums.nonzeros_by_gene[columns]
        if not in_rows.sum() == in_genes.sum() == sums.nonzeros_by_gene.sum():
            return None
        by_batch_and_gene = np.ascontiguousarray(sums.by_batch_and_gene[:, columns])
        return Totals(sums.by_observation[rows], by_batch_and_gene, in_rows, in_genes)
