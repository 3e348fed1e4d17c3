"""Genes that some sections never measured, because different panels were joined with zeros."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import diagnostics, frames, options
from nsf._adata.inputs import pieces
from nsf._adata.inputs.pieces import Candidate, Groups
from nsf._core.counts import absence
from nsf._core.counts.absence import GenePanels
from nsf._core.counts.blocks import Blocks
from nsf._core.counts.variation import MOST_COMPARED
from nsf._core.model.sampling import DENSE
from nsf._core.space.overlap import Neighborhoods


class Earlier(NamedTuple):
    """The data of an earlier fit, to which new data are compared."""

    totals: np.ndarray  # of each column of the new data; zero where the fit has no such gene
    n_observations: int


class Groupings(NamedTuple):
    """Where to look for panels: in the user's `panel_key` or, if that is "auto", in the others."""

    adata: AnnData
    panel_key: Any
    candidates: Sequence[Candidate]
    given: Sequence[tuple[Any, Groups]] = ()  # the sections and then the batches, with their keys
    coords: np.ndarray | None = None  # by default those in obsm["spatial"]


def unmeasured(counts: Blocks, groupings: Groupings, earlier: Earlier | None) -> tuple[np.ndarray, str]:
    """Which genes some group lacks, and a sentence that says so."""
    adata, found = groupings.adata, list[tuple[str, Any]]()
    for key, groups, absent in _absences(counts, groupings):
        found.append((f"{options.listing(groups.names[absent.any(1)], 3)} of adata.obs[{key!r}]", absent.any(0)))
    if earlier is not None and options.unset(groupings.panel_key) is not None:
        here, (totals, n) = absence.detections(counts, np.zeros(adata.n_obs, np.int32), 1)[0], earlier
        there = -n * np.expm1(-totals / n)  # its detections, if its counts were Poisson
        found.append(("the new data", absence.unmeasured(np.stack([here * (there > 0), there]))[0]))
    lacking, places = np.zeros(adata.n_vars, bool), []
    for where, absent in found:
        if (absent & ~lacking).any():
            lacking |= absent
            places.append(where)
    return lacking, _cause(adata, lacking, places)


def find(counts: Blocks, groupings: Groupings, consequence: str) -> GenePanels:
    """The observations that lack the same genes. If some do, a message says so, with the `consequence`."""
    codes, measured, places = np.zeros(counts.shape[0], np.int64), np.ones((1, counts.shape[1]), bool), []
    for key, groups, absent in _absences(counts, groupings):
        kinds, kind_of = np.unique(absent, axis=0, return_inverse=True)
        pairs, codes = np.unique(codes * len(kinds) + kind_of.ravel()[groups.codes], return_inverse=True)
        measured = measured[pairs // len(kinds)] & ~kinds[pairs % len(kinds)]
        places.append(f"parts of adata.obs[{key!r}]")
    if places:
        lacking = ~np.all(measured, 0)
        tell(groupings, lacking, f"{_cause(groupings.adata, lacking, places)} {consequence}")
    return GenePanels(codes, measured)


def tell(groupings: Groupings, lacking: np.ndarray, finding: str) -> None:
    """Say what becomes of the genes of a mask, but not again for each step that is run on one AnnData."""
    advice = "If their zeros are true, pass panel_key=None." * options.is_auto(groupings.panel_key)
    diagnostics.report("unmeasured_genes", lacking.sum(), finding, advice, about=groupings.adata)


def _cause(adata: AnnData, lacking: np.ndarray, places: list[str]) -> str:
    return (
        f"Genes that are common elsewhere have no counts at all in {' or in '.join(places)}, as if they were not on "
        f"the panel that was measured there: {options.listing(frames.text(adata.var_names[lacking]), 3)}."
    )


def _absences(counts: Blocks, groupings: Groupings) -> Iterator[tuple[Any, Groups, np.ndarray]]:
    """The groupings in which genes are lacking, with what each group lacks, [groups, J]."""
    if options.is_auto(groupings.panel_key):
        yield from _guessed(counts, groupings)
    elif (key := options.plain(groupings.panel_key)) is not None:
        groups = pieces.groups(groupings.adata, key, "panel_key")
        if len(groups.names) > MOST_COMPARED:
            raise ValueError(f"panel_key={key!r} has {len(groups.names):,} groups. Name a column with the gene panels.")
        is_seen = absence.detections(counts, groups.codes, len(groups.names)) > 0
        if (absent := ~is_seen & is_seen.any(0) & is_seen.any(1, keepdims=True)).any():
            yield key, groups, absent


def _guessed(counts: Blocks, groupings: Groupings) -> Iterator[tuple[Any, Groups, np.ndarray]]:
    """It takes a pass for each grouping that divides the rows in a new way."""
    obs = groupings.adata.obs
    if "panel" in obs.columns and frames.column(obs, "panel").nunique(dropna=False) == 1:
        return
    likely = [(each.name, each.groups, each.named) for each in groupings.candidates if each.may_differ_in_panel]
    seen: list[np.ndarray] = []
    for key, groups, is_named in [*((*given, True) for given in groupings.given), *likely]:
        division = pd.factorize(groups.codes)[0]
        if not 0 < division.max() < MOST_COMPARED or any(np.array_equal(division, other) for other in seen):
            continue
        absent = absence.unmeasured(absence.detections(counts, groups.codes, len(groups.names)))
        if is_named or not (absent.any() and _are_regions(groups, groupings)):
            seen.append(division)
            if absent.any() and _is_a_panel(counts, groupings.adata, key, groups, absent):
                yield key, groups, absent


def _is_a_panel(counts: Blocks, adata: AnnData, key: Any, groups: Groups, absent: np.ndarray) -> bool:
    """Or else biology. It refuses to guess where both are likely."""
    if "panel" in str(key).lower():
        return True
    lacking, are_programs = np.any(absent, 0), []
    for genes in np.unique(absent[np.any(absent, 1)], axis=0):
        rows = np.flatnonzero(~np.any(absent[:, genes], 1)[groups.codes])
        rows = rows[:: len(rows) // DENSE.rows + 1]
        are_programs.append(len(rows) > 0 and counts.with_sample(rows, partial(absence.is_a_program, genes)))
    is_mutual = absence.is_mutual(absent)
    if is_mutual and not any(are_programs):
        return True
    if all(are_programs) and not is_mutual:
        return False
    raise ValueError(
        f"Genes that are common elsewhere have no counts at all in {options.listing(groups.names[absent.any(1)], 3)} "
        f"of adata.obs[{key!r}]: {options.listing(frames.text(adata.var_names[lacking]), 3)}. If those samples do not "
        f"express them, fit with panel_key=None. If their panel did not measure them, fit with panel_key={key!r}."
    )


def _are_regions(groups: Groups, groupings: Groupings) -> bool:
    """What has grown together was measured together."""
    coords = groupings.adata.obsm.get("spatial") if groupings.coords is None else groupings.coords
    if not (isinstance(coords, np.ndarray) and coords.dtype.kind in "fiu" and np.isfinite(coords).all()):
        return False
    sections = groupings.given[0][1].codes if groupings.given else np.zeros(len(coords), int)
    return Neighborhoods(coords.astype(float), sections).adjoin(groups.codes)
