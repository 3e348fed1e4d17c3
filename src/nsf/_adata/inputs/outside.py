"""Rows that are no tissue: spots beside it, and the row in which some pipelines gather all that lies in no cell."""

import re

import numpy as np
from anndata import AnnData

from nsf._adata.common import diagnostics, frames, options
from nsf._adata.inputs import pieces

_ID_COLUMN = re.compile(r"(cell|instance|entity|mask)(id|label)(mask)?|label|cell")
_NO_CELL = r"(?i)(?:unassigned|background|bg)(?:[_-].*)?"
_NO_ID = rf"{_NO_CELL}|(?:0|-1)(?:\.0)?"
_AT_MOST = 0.02  # of the rows: there is one for a whole section or field of view
_MARKED_LEAD, _LEAD = 2, 10  # over the deepest cell. In tissue the largest totals follow each other closely
_LARGE_SHARE, _MANY_CELLS = 0.05, 100  # an unmarked row must hold that share of all counts, or as many as those cells


def rows(adata: AnnData, totals: np.ndarray | None) -> np.ndarray:
    """A mask of them, of which the user is told. Without the rows' totals, only marks count."""
    is_off = off_tissue(adata)
    if is_off.any():
        finding = f"nsf leaves out the {is_off.sum():,} of {adata.n_obs:,} spots that are off the tissue."
        advice = f"To use them, remove the column adata.obs[{_tissue_column(adata)!r}]."
        diagnostics.report("off_tissue", is_off.sum(), finding, advice, about=adata)
    if totals is not None and len(found := _background(adata, np.where(is_off, 0, totals))):
        finding = (
            f"nsf leaves out {options.some_rows(found, adata.obs_names)} as background: with up to "
            f"{totals[found].max():,.0f} counts, far beyond any cell, such a row gathers what lies in no cell."
        )
        diagnostics.report("background_rows", len(found), finding, about=adata)
        is_off[found] = True
    return is_off


def off_tissue(adata: AnnData) -> np.ndarray:
    """Which spots Space Ranger has marked as not under the tissue. None if all, which are then meant to be used."""
    if (name := _tissue_column(adata)) is None:
        return np.zeros(adata.n_obs, bool)
    marks = pieces.factorize(frames.column(adata.obs, name))
    is_off = np.isin([mark.strip().lower() for mark in marks.names], ["0", "0.0", "false", "no"])
    return (is_off & ~is_off.all())[marks.codes]


def _titles(adata: AnnData) -> dict[str, str]:
    return {re.sub(r"[\W_]", "", str(name).lower()): name for name in adata.obs.columns}


def _tissue_column(adata: AnnData) -> str | None:
    titles = _titles(adata)
    return titles.get("intissue", titles.get("tissue") if "imagerow" in titles else None)  # the second is Seurat's


def _background(adata: AnnData, totals: np.ndarray) -> np.ndarray:
    """The rows whose totals no cell comes near. An ID such as 0 is no proof, since cells are numbered from 0 too."""
    if not (n := int(_AT_MOST * np.count_nonzero(totals))):
        return np.empty(0, int)
    deepest = np.argpartition(-totals, n)[: n + 1]
    deepest = deepest[np.argsort(-totals[deepest])]
    sizes = totals[deepest]
    least = min(_LARGE_SHARE * totals.sum(), _MANY_CELLS * np.median(totals[totals > 0]))
    n_plain = 1 + np.flatnonzero((sizes[:-1] > _LEAD * sizes[1:]) & (sizes[:-1] >= least)).max(initial=-1)

    is_cell = ~np.asarray(frames.text(adata.obs_names[deepest]).str.fullmatch(_NO_CELL), bool)
    for name in (name for title, name in _titles(adata).items() if _ID_COLUMN.fullmatch(title)):
        is_cell &= ~np.asarray(frames.text(frames.column(adata.obs, name).iloc[deepest]).str.fullmatch(_NO_ID), bool)
    is_cell[:n_plain], is_cell[-1] = False, True
    return np.sort(deepest[sizes > _MARKED_LEAD * sizes[is_cell].max()])
