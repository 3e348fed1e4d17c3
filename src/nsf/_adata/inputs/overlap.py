"""Keeping apart pieces of tissue on top of each other, which one spatial field would blend."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from nsf._adata.common import diagnostics, frames, options
from nsf._adata.inputs import pieces
from nsf._adata.inputs.layout import Layout
from nsf._adata.inputs.pieces import Candidate, Groups
from nsf._core.model.sampling import LARGE
from nsf._core.space.overlap import Mixture, Neighborhoods


def kept_apart(
    layout: Layout, apart: Groups, name_hashes: np.ndarray | None = None, *, kinds: Sequence[Any] = ()
) -> Layout:
    """With sections that do not overlap within the groups that are `apart` already. It refuses if no column tells.

    The columns of `kinds` have kinds of cell, which may well lie among each other.
    """
    adata, coords, given = layout.adata, layout.coords, pieces.as_list(layout.library_key)
    if coords is None or not len(coords):
        return layout
    if found := _resolving(coords, apart, [each for each in layout.candidates if each.name not in [*given, *kinds]]):
        names, last = [each.name for each in found], found[-1].groups
        stands_alone = len(found) == 1 and len(last.within(layout.sections).names) == len(last.names)
        key = names[0] if stands_alone else [*given, *names]
        sections = pieces.groups(adata, key, "library_key")
        columns = " and ".join(f"adata.obs[{name!r}]" for name in names)
        finding = f"The sections in {columns} overlap in space, so nsf keeps them apart as with library_key={key!r}."
        advice = "Aligned sections of one volume need a third coordinate instead."
        diagnostics.report("sections", len(sections.names), finding, advice, about=adata)
        return replace(layout, sections=sections, library_key=key)
    cure = "Put each observation's section in a column of adata.obs, and name it with `library_key`."
    if _any_repeats(adata.obs_names, name_hashes):
        repeat = pd.Series(apart.codes).groupby([apart.codes, adata.obs_names.to_numpy()]).cumcount()
        if _overlapping(coords, apart, [Candidate(None, pieces.factorize(repeat), True, False, False)]):
            raise ValueError(f"Observation names repeat, as if these were sections that overlap in space. {cure}")
    elif not given and (affixes := _overlapping_affixes(adata.obs_names, coords, apart)):
        raise ValueError(
            f"Observation names repeat but for the parts {options.listing(affixes, 3)}, as if these were sections "
            f"that overlap in space. spaceranger aggr and Seurat's merge leave them so. {cure}"
        )
    return layout


def _overlapping_affixes(names: pd.Index, coords: np.ndarray, sections: Groups) -> list[str]:
    """Among the first rows, which hold several capture areas."""
    first = slice(LARGE.rows)
    for affixes in _affixes(list(frames.text(names[first]))):
        suspect = Candidate(None, pieces.factorize(pd.Series(affixes)), True, False, False)
        if _overlapping(coords[first], sections._replace(codes=sections.codes[first]), [suspect]):
            return list(suspect.groups.names)
    return []


def _affixes(names: list[str]) -> Iterator[Sequence[str]]:
    """The ways in which names repeat but for a suffix or a prefix."""
    known = set(names)
    stems, suffixes = _parts(names, str.rpartition, "-")
    if 1 < len(set(suffixes)) <= len(set(stems)) < len(stems):
        yield suffixes
    if not known.isdisjoint(stems):  # as obs_names_make_unique leaves them
        yield [suffix if stem in known else "" for stem, suffix in zip(stems, suffixes, strict=True)]
    for affixes, stems in (_parts(names, str.partition, "_"), _parts(names, str.rpartition, "_")[::-1]):
        # Numbers of cells are joined by "_" too, but they come in no runs.
        if 1 < len(set(affixes)) == sum(1 for _ in groupby(affixes)) <= len(set(stems)) < len(stems):
            yield affixes


def _parts(names: list[str], split: Callable[[str, str], Sequence[str]], mark: str) -> list[list[str]]:
    """Those before the mark, and those after it. A list of so many tuples would set off the garbage collector."""
    return [[split(name, mark)[side] for name in names] for side in (0, 2)]


def _any_repeats(names: pd.Index, hashes: np.ndarray | None) -> bool:
    """Hashes that differ save pandas from building a table of the names, which it would keep."""
    return (hashes is None or not np.diff(np.sort(hashes)).all()) and not names.is_unique


def _resolving(coords: np.ndarray, sections: Groups, candidates: Sequence[Candidate]) -> list[Candidate]:
    """The coarsest column that leaves no overlap or, if no single one does, several."""
    suspects = _overlapping(coords, sections, candidates)
    suspects.sort(key=lambda each: (not each.named, len(each.groups.names)))
    for suspect in suspects:
        if not _overlapping(coords, suspect.groups.within(sections), [s for s in suspects if s is not suspect]):
            return [suspect]
    return suspects[:1] and [suspects[0], *_resolving(coords, suspects[0].groups.within(sections), suspects[1:])]


def _overlapping(coords: np.ndarray, sections: Groups, candidates: Sequence[Candidate]) -> list[Candidate]:
    if not candidates:
        return []
    neighborhoods = Neighborhoods(coords, sections.codes)
    return [each for each in candidates if _is_convincing(each, neighborhoods.mixture(each.groups.codes))]


def _is_convincing(column: Candidate, signs: Mixture | None) -> bool:
    """The less a column looks like one of pieces, the more the geometry has to show."""
    if signs is None:
        return False
    if column.named:
        return signs.exclusive or signs.crowded
    if column.concatenated:
        return signs.exclusive or (signs.crowded and signs.blind)
    return signs.exclusive and (signs.crowded or column.in_runs)
