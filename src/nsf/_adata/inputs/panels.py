"""Genes that some sections never measured, because different panels were joined with zeros."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.inputs.pieces import Candidate, Groups
from nsf._core.counts import absence
from nsf._core.counts.absence import Panels
from nsf._core.counts.blocks import Blocks

Groupings = list[tuple[Any, Groups]]  # each with its key in `obs`


class Earlier(NamedTuple):
    """The data of an earlier fit, to which new data are compared."""

    totals: np.ndarray  # of each column of the new data; zero where the fit has no such gene
    n_observations: int


def groupings(candidates: Iterable[Candidate], *given: tuple[Any, Groups]) -> Groupings:
    """Those whose groups may have been measured with different panels: the user's, and likely columns."""
    return [*given, *((each.name, each.groups) for each in candidates if each.may_differ_in_panel)]


def unmeasured(adata: AnnData, counts: Blocks, groupings: Groupings, earlier: Earlier | None) -> tuple[np.ndarray, str]:
    """Which genes some group lacks, and a sentence that says so."""
    found = [
        (f"{options.listing(groups.names[absent.any(1)], 3)} of adata.obs[{key!r}]", absent.any(0))
        for key, groups, absent in _absences(counts, groupings)
    ]
    if earlier is not None:
        here, (totals, n) = absence.detections(counts, np.zeros(adata.n_obs, np.int32), 1)[0], earlier
        there = -n * np.expm1(-totals / n)  # its detections, if its counts were Poisson
        found.append(("the new data", absence.unmeasured(np.stack([here * (there > 0), there]))[0]))
    lacking, places = np.zeros(adata.n_vars, bool), []
    for where, absent in found:
        if (absent & ~lacking).any():
            lacking |= absent
            places.append(where)
    return lacking, (
        f"Genes that are common elsewhere have no counts at all in {' or in '.join(places)}, as if they were not on "
        f"the panel that was measured there: {options.listing(frames.text(adata.var_names[lacking]), 3)}."
    )


def find(counts: Blocks, groupings: Groupings) -> Panels:
    """The observations that lack the same genes."""
    codes, measured = np.zeros(counts.shape[0], np.int64), np.ones((1, counts.shape[1]), bool)
    for _, groups, absent in _absences(counts, groupings):
        kinds, kind_of = np.unique(absent, axis=0, return_inverse=True)
        pairs, codes = np.unique(codes * len(kinds) + kind_of.ravel()[groups.codes], return_inverse=True)
        measured = measured[pairs // len(kinds)] & ~kinds[pairs % len(kinds)]
    return Panels(codes, measured)


def _absences(counts: Blocks, groupings: Groupings) -> Iterator[tuple[Any, Groups, np.ndarray]]:
    """What each group lacks, [groups, J]. It takes a pass for each grouping that divides the rows in a new way."""
    seen: list[np.ndarray] = []
    for key, groups in groupings:
        if (division := pd.factorize(groups.codes)[0]).any() and not any(np.array_equal(division, s) for s in seen):
            seen.append(division)
            yield key, groups, absence.unmeasured(absence.detections(counts, groups.codes, len(groups.names)))
