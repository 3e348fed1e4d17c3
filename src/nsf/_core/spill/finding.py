"""From a fit's loadings and its counts to its `Spill`.

The posterior takes no part: its prior makes neighbors alike, which would pass for spill.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from nsf._core.counts.allocation import allocate
from nsf._core.counts.blocks import from_block
from nsf._core.methods.nmf import FEW_UPDATES
from nsf._core.model.dataset import Dataset
from nsf._core.model.expectation import Expectation
from nsf._core.model.postprocess import normalized
from nsf._core.model.sampling import LARGE, Sample, on_sample, patches
from nsf._core.model.spill import Spill
from nsf._core.runtime.arrays import inverted
from nsf._core.runtime.lanes import padded
from nsf._core.spill import lineages, section
from nsf._core.spill.lineages import Mixing


def find(data: Dataset, genes: Expectation) -> Spill | None:
    """None if the observations have made all of their counts."""
    mixing, profiles = on_sample(partial(_mixing, genes), data, patches(data, LARGE)), normalized(genes.loadings, 0)
    is_background = lineages.background(mixing, profiles)
    members = lineages.grouped(mixing, profiles, ~is_background)
    rates, distances = np.zeros(data.n_sections), np.full(data.n_sections, np.nan)
    if len(members) > 1:
        values = np.concatenate(list(data.counts.stream(_by_lineage, data.batches, genes=genes, members=members)))
        locations = data.locations.apart()
        by_place = inverted(locations.of_observation)
        for code, part in enumerate(locations.sections):  # a section's counts give way to its own shares
            found = section.measure(locations.points[part], values[by_place[part]])
            values[by_place[part]], rates[code], distances[code] = found or (1, 0, np.nan)
    if rates.any():
        return Spill(lineages.made(mixing, members), values, rates, distances * data.locations.frame.unit)
    if is_background.any():
        return Spill(~is_background[None], np.ones((len(data.batches), 1), np.float32), rates, distances)
    return None


def _mixing(genes: Expectation, sample: Sample) -> Mixing:
    counts = _by_factor(sample.counts, sample.data.batches, genes)
    if sample.data.coords is None:  # as its own neighbor, a cell shows only one lineage
        return Mixing.of(counts, sp.eye_array(len(counts), format="csr"))
    locations = sample.data.locations.apart()
    return Mixing.of(counts[inverted(locations.of_observation)], locations.graph)


def _by_lineage(block: sp.csr_array, batches: np.ndarray, genes: Expectation, members: np.ndarray) -> np.ndarray:
    return (sp.csr_array(members, dtype=np.float32) @ _by_factor(block, batches, genes).T).T


def _by_factor(block: sp.csr_array, batches: np.ndarray, genes: Expectation) -> np.ndarray:
    """The counts of each factor [n, L], by expectation maximization in each row alone, however the blocks are cut."""
    counts, loadings = from_block(block), padded(genes.loadings)
    allocated = exposure = padded(genes.factor_exposure() + 1e-15, fill=1)[batches]
    for _ in range(FEW_UPDATES):
        allocated = allocate(counts, allocated / exposure + 1e-9, loadings, by_gene=False).by_observation
    return allocated[:, : genes.loadings.shape[1]]
