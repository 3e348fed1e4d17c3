"""The counts of some cells of a reference, from whichever of its matrices has them. Other rows are not read."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from nsf._adata.common import diagnostics, frames
from nsf._adata.inputs import faults, matrices, namesakes
from nsf._core.counts import blocks, normalization

_FIRST_LOOK = 128  # rows, which show a wrong matrix before it is read. A scaled one has no zeros, and would be large
_PARTS = re.compile(r"layers/.*(spliced|ambiguous|spanning|nascent|mature|intron|exon|label+ed|(?<=/)(new|old)$)", re.I)
_FEWEST_DETECTED = 0.9  # of the genes that a cell has in X, for a layer of any name to pass for its counts
_MOST_SHORT_CELLS = 0.05


def read(reference: AnnData, rows: np.ndarray, layer: str | None, check_values: bool) -> tuple[sp.csr_array, Any]:
    """With their `var`, from the first place that has them. Without `check_values`, fractions pass unless logged."""
    few, refused = rows[:: len(rows) // _FIRST_LOOK + 1], []
    for source, matrix, var in _places(reference, layer):
        where, genes = matrices.describe(source, "reference"), namesakes.genes(var)
        is_logged = "log1p" in reference.uns and not source.startswith("layers/")
        cells = _take(matrix, few, genes, where)
        fault = _fault(cells, check_values, is_logged)
        if not fault and layer is None and _is_a_part(cells, source, reference, few):
            fault = "has only a part of the counts"
        if not (fault := fault or _fault(cells := _take(matrix, rows, genes, where), check_values, is_logged)):
            if layer is None and source != "X":
                diagnostics.report("counts", 1, f"nsf takes the reference's counts from {where}.")
            return cells, var.iloc[genes]
        refused.append(f"{where} {fault}")
    raise ValueError(
        f"The reference has no raw counts: {'; '.join(refused) or 'it has no matrix'}. Put them in a layer and name it "
        "with `reference_layer`. If they are estimated counts with fractions, also pass check_values=False."
    )


def _places(reference: AnnData, layer: str | None) -> Iterator[tuple[str, Any, pd.DataFrame]]:
    """Each source with its matrix and genes, the likeliest first. If `X` was cut to fewer genes, that is `.raw`."""
    if layer is not None:
        sources = [matrices.source_of(reference, layer, "reference", "reference_layer")]
    else:
        is_cut = reference.raw is not None and reference.raw.shape[1] > reference.n_vars
        first = ["raw"] * is_cut + ["x", "layers/counts", "raw"]
        sources = ["X", *matrices.beside_x(reference)]
        sources.sort(key=lambda source: [*first, source.lower()].index(source.lower()))
    for source in sources:
        owner = reference.raw if source == "raw" else reference
        matrix = owner.layers[source.removeprefix("layers/")] if source.startswith("layers/") else owner.X
        if matrix is not None:
            yield source, matrix, frames.loaded(owner.var)


def _fault(cells: sp.csr_array, check_values: bool, is_logged: bool) -> str | None:
    found = faults.survey(blocks.from_matrix(cells))[0]
    if set(found) == {faults.FRACTIONAL} and not check_values and not normalization.is_normalized(cells, is_logged):
        return None
    return f"has values that are {next(iter(found))}" if found else None if cells.nnz else "is all zero"


def _is_a_part(cells: sp.csr_array, source: str, reference: AnnData, rows: np.ndarray) -> bool:
    """By its name, or because it lacks what a normalized `X` has. Joined objects leave whole cells empty."""
    if _PARTS.match(source):
        return True
    if source == "X" or (x := reference.X) is None:
        return False
    x = _take(x, rows, namesakes.genes(frames.loaded(reference.var)), "reference.X")
    if x.min() != 0:  # scaled or imputed, so it does not show what was detected
        return False
    least = 0 if source.lower() in ("raw", "layers/counts") else _FEWEST_DETECTED
    ours, theirs = np.diff(cells.indptr), np.diff(x.indptr)
    return bool(np.mean((ours <= least * theirs) & (theirs > 0)) > _MOST_SHORT_CELLS)


def _take(matrix: Any, rows: np.ndarray, genes: np.ndarray, where: str) -> sp.csr_array:
    """Ascending rows, a piece at a time, wherever the matrix is."""
    n_rows, n_columns = matrix.shape
    if hasattr(matrix, "dask"):
        return _of_chunks(matrix, rows)[:, genes]
    if getattr(matrix, "format", None) == "csc":  # each column has some of every row
        width = 8 * blocks.ENTRIES_PER_BLOCK // n_rows + 1
        bands = (_loaded(matrix[:, start : start + width], where, rows) for start in range(0, n_columns, width))
        return sp.hstack(list(bands), format="csr")[:, genes]
    matrix = matrix.to_numpy() if isinstance(matrix, pd.DataFrame) else matrix
    edges = blocks.cut_by_size(len(rows), n_columns)
    return sp.vstack([_loaded(matrix[rows[a:b]], where)[:, genes] for a, b in pairwise(edges)], format="csr")


def _of_chunks(matrix: Any, rows: np.ndarray) -> sp.csr_array:
    """Dask's own indexing cannot slice every sparse format."""
    import dask

    edges = np.cumsum([0, *matrix.chunks[0]])
    own = (
        piece - start
        for piece, start in zip(np.split(rows, np.searchsorted(rows, edges[1:-1])), edges[:-1], strict=True)
    )
    take = dask.delayed(_loaded)
    bands = zip(matrix.to_delayed(), own, strict=True)
    tasks = [[take(chunk, "The reference", piece) for chunk in band] for band, piece in bands if len(piece)]
    return sp.vstack([sp.hstack(band, format="csr") for band in dask.compute(*tasks)], format="csr")


def _loaded(piece: Any, where: str, rows: np.ndarray | None = None) -> sp.csr_array:
    if sp.issparse(piece):
        piece = piece if piece.format in ("csr", "csc") else piece.tocsr()
        piece.check_format()  # an index that points outside the matrix would crash Python
    piece = piece if rows is None else piece[rows]
    return matrices.as_blocks(piece, where).select().load()
