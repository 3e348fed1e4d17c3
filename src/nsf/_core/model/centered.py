"""The data of the real-valued models: normalized, logged and centered, without ever being dense."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.blocks import Blocks, at_nonzeros, with_values
from nsf._core.counts.summaries import totals
from nsf._core.model.batch_effects import PRIOR_COUNTS
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.runtime.arrays import indicator


@dataclass(frozen=True)
class Centered:
    """The matrix Ỹ = values − offsets[batches]."""

    values: Blocks  # [N, J]
    offsets: np.ndarray  # [B, J]
    batches: np.ndarray  # [N]
    squares: np.ndarray = field(default_factory=partial(np.zeros, 0))  # Σ_i ỹ², [J]; only `center` gives them

    @property
    def shape(self) -> tuple[int, int]:
        """N and J."""
        return self.values.shape

    @property
    def smallest_variance(self) -> np.ndarray:
        """A floor for each gene's noise, [J]. Without one, a factor can explain a single gene with infinite gain."""
        variance = self.squares / self.shape[0]
        return 1e-3 * variance + 1e-6 * (variance.mean() or 1.0)

    def times(self, right: np.ndarray) -> np.ndarray:
        """Ỹ @ right."""
        return np.concatenate(self.values.map(_times, right=right)) - (self.offsets @ right)[self.batches]

    def transposed_times(self, right: np.ndarray) -> np.ndarray:
        """Ỹᵀ @ right."""
        by_batch = indicator(self.batches, len(self.offsets)) @ right.astype(np.float64)
        return sum(self.values.map(_transposed_times, right)) - self.offsets.T @ by_batch


def center(data: Dataset, model: Model) -> Centered:
    """log(1 + y / ν), or the data as they are, less each gene's mean in each batch, shrunk toward its overall mean."""
    values = as_modeled(data.counts, data.size_factors, model)
    sums = totals(values, data.batches, data.n_batches).by_batch_and_gene
    sizes = np.bincount(data.batches, minlength=data.n_batches)[:, None]
    overall = sums.sum(0) / sizes.sum() if model.offsets is None else model.offsets
    if model.offsets is None or model.is_new_batch:
        offsets = (sums + PRIOR_COUNTS * overall) / (sizes + PRIOR_COUNTS)
    else:
        offsets = np.broadcast_to(overall, sums.shape)
    squares = sum(values.map(_squares)) - (offsets * (2 * sums - sizes * offsets)).sum(0)
    return Centered(values, offsets, data.batches, np.maximum(squares, 0))


def as_modeled(counts: Blocks, size_factors: np.ndarray, model: Model) -> Blocks:
    """The values before they are centered."""
    return counts.transformed(normalized, size_factors) if model.link == "log1p" else counts


def normalized(block: sp.csr_array, size_factors: np.ndarray) -> sp.csr_array:
    """log(1 + y / ν)."""
    return with_values(block, np.log1p(block.data / at_nonzeros(block, size_factors)).astype(np.float32))


def _squares(block: sp.csr_array) -> np.ndarray:
    return np.bincount(block.indices, block.data.astype(np.float64) ** 2, minlength=block.shape[1])


def _times(block: sp.csr_array, right: np.ndarray) -> np.ndarray:
    return block @ right.astype(np.float64)


def _transposed_times(block: sp.csr_array, right: np.ndarray) -> np.ndarray:
    return block.T @ right.astype(np.float64)
