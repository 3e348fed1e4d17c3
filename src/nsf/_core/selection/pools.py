"""The observations in their order along the tissue, with neighbors summed where each has too few counts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nsf._core.counts import partition
from nsf._core.model.dataset import MANY_ROWS, Dataset
from nsf._core.model.sampling import PATCH_SIZE, walk
from nsf._core.selection.spectrum import POOL

_SPARSE = 24  # genes for each count of a row, from which two rows of one kind share hardly a gene


class Pools(NamedTuple):
    """A dataset whose rows are sums of another's. A pool's size factor is that of its members together."""

    data: Dataset
    members: sp.csr_array  # [pools, N]


def finest(data: Dataset) -> int:
    """The size of the smallest pools that have enough counts."""
    return min(data.shallowness, _largest(data))


def sizes(data: Dataset) -> Iterator[int]:
    """Those to search a sample at, from the best to ever larger ones.

    The more genes, the more counts it takes to tell profiles apart. A slide has the rows to spare for that.
    """
    is_sparse = _SPARSE * np.median(data.totals.by_observation) < data.counts.shape[1]
    size = max(finest(data), POOL if is_sparse and len(data.batches) > MANY_ROWS else 1)
    yield (size := min(size, _largest(data)))
    while (size := size * POOL) <= _largest(data):
        yield size


def pooled(data: Dataset, size: int) -> Pools:
    """One batch after the other. No pool spans two batches or sections."""
    order, n_rows = walk(data), len(data.batches)
    order = order[np.argsort(data.batches[order], kind="stable")]
    strata = data.batches[order].astype(np.int64) * data.n_sections + data.sections[order]
    places = np.arange(n_rows) - np.searchsorted(strata, strata)
    firsts = np.flatnonzero(places % size == 0)
    members = sp.csr_array((np.ones(n_rows, np.float32), order, np.append(firsts, n_rows)), (len(firsts), n_rows))
    return Pools(
        Dataset(
            counts=partition.summed(data.counts, members, data.totals.nonzeros_by_gene.sum()),
            size_factors=members @ data.size_factors,
            coords=None if data.coords is None else members @ data.coords / members.sum(1)[:, None],
            sections=data.sections[order[firsts]],
            batches=data.batches[order[firsts]],
            n_sections=data.n_sections,
            n_batches=data.n_batches,
        ),
        members,
    )


def _largest(data: Dataset) -> int:
    """The size that leaves one patch of pools."""
    return 1 if data.coords is None else max(len(data.batches) // PATCH_SIZE, 1)
