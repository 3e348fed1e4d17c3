"""From a fit's loadings and its counts to its `Spill`.

The posterior takes no part: its prior makes neighbors alike, which would pass for spill.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from nsf._core.methods.nmf import by_factor
from nsf._core.model.dataset import Dataset
from nsf._core.model.evidence import SURE
from nsf._core.model.expectation import Expectation
from nsf._core.model.postprocess import normalized
from nsf._core.model.sampling import LARGE, Sample, on_sample, patches
from nsf._core.model.spill import Spill
from nsf._core.runtime.arrays import inverted, ranks
from nsf._core.spill import lineages, section
from nsf._core.spill.lineages import Mixing


def find(data: Dataset, genes: Expectation, weights: np.ndarray | None) -> Spill | None:
    """None if the observations have made all of their counts. Lineages are told on a sample with those `weights`."""
    mixing = on_sample(partial(_mixing, genes), data, patches(data, LARGE, weights))
    profiles = normalized(genes.loadings, 0)
    is_background = lineages.background(mixing, profiles)
    members = lineages.grouped(mixing, profiles, ~is_background)
    may_spill = len(members) > 1 and data.coords is not None and data.coords.shape[1] > 1
    if may_spill and (spill := _in_sections(data, genes, members, lineages.made(mixing, members))):
        return spill
    return Spill.of_background(is_background, len(data.batches), data.n_sections) if is_background.any() else None


def _in_sections(data: Dataset, genes: Expectation, members: np.ndarray, made: np.ndarray) -> Spill | None:
    """If one section or all together are sure of spill, it takes less to believe it of each."""
    counts = np.concatenate(list(data.counts.stream(_by_lineage, data.batches, genes=genes, members=members)))
    spill, evidence = Spill.of_background(members.sum(0) == 0, len(counts), data.n_sections), np.zeros(data.n_sections)
    locations = data.locations.apart()
    rows = np.split(inverted(locations.of_observation), locations.edges[1:-1])
    parts = [locations.points[part] for part in locations.sections], [counts.take(own, 0) for own in rows]
    for code, found in enumerate(locations.spread(partial(section.measure, members=members, made=made), *parts)):
        if found:
            spill.own[rows[code]], spill.rates[code], spill.distances[code], evidence[code] = found
    if max(evidence.max(), evidence.sum() / np.sqrt(len(evidence))) < SURE:
        return None
    by_size = ranks(-counts.sum(0, dtype=np.float64))
    codes = np.where(members.any(0), by_size[members.argmax(0)], -1)
    return replace(spill, lineages=codes, distances=spill.distances * locations.frame.unit)


def _mixing(genes: Expectation, sample: Sample) -> Mixing:
    counts = np.concatenate(sample.data.counts.map(by_factor, sample.data.batches, genes=genes))
    if sample.data.coords is None:  # then only a background can show
        return Mixing.of(counts, sp.eye_array(len(counts), format="csr"))
    locations = sample.data.locations.apart()
    return Mixing.of(counts[inverted(locations.of_observation)], locations.graph)


def _by_lineage(block: sp.csr_array, batches: np.ndarray, genes: Expectation, members: np.ndarray) -> np.ndarray:
    return (sp.csr_array(members, dtype=np.float32) @ by_factor(block, batches, genes).T).T
