"""Genes that some sections never measured, because different panels were joined with zeros."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.inputs.pieces import Groups
from nsf._core.counts import absence
from nsf._core.counts.blocks import Blocks


class Reference(NamedTuple):
    """The data of an earlier fit, to which new data are compared."""

    totals: np.ndarray  # of each column of the new data; zero where the fit has no such gene
    n_observations: int


def unmeasured(
    adata: AnnData, counts: Blocks, groupings: Mapping[str, Groups], reference: Reference | None
) -> tuple[np.ndarray, str]:
    """Which genes some group lacks, and a sentence that says so. Each grouping comes with the words that name it."""
    lacking, places = np.zeros(adata.n_vars, bool), []
    for where, absent in _absences(counts, groupings, reference):
        if (absent & ~lacking).any():
            lacking |= absent
            places.append(where)
    return lacking, (
        f"Genes that are common elsewhere have no counts at all in {' or in '.join(places)}, as if they were not on "
        f"the panel that was measured there: {options.listing(frames.text(adata.var_names[lacking]), 3)}."
    )


def _absences(
    counts: Blocks, groupings: Mapping[str, Groups], reference: Reference | None
) -> Iterator[tuple[str, np.ndarray]]:
    for where, groups in groupings.items():
        absent = absence.unmeasured(absence.detections(counts, groups.codes, len(groups.names)))
        yield f"{options.listing(groups.names[absent.any(1)], 3)} of {where}", np.any(absent, 0)
    if reference is not None:
        here = absence.detections(counts, np.zeros(counts.shape[0], np.int32), 1)[0]
        totals, n = reference
        there = -n * np.expm1(-totals / n)  # its detections, if its counts were Poisson
        yield "the new data", absence.unmeasured(np.stack([here * (there > 0), there]))[0]
