"""Which of an AnnData's matrices holds the counts."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from nsf._adata.common import diagnostics, options
from nsf._adata.inputs import faults, matrices, outside
from nsf._adata.inputs.faults import FRACTIONAL, NEGATIVE, Faults
from nsf._core.counts import normalization, summaries
from nsf._core.counts.blocks import Blocks, assemble
from nsf._core.runtime import memory
from nsf._core.runtime.arrays import FEW

_LARGEST_EXACT = 2**24  # float32 has 24 bits


@dataclass(frozen=True)
class Counts:
    """A matrix with the AnnData's rows and columns."""

    blocks: Blocks
    source: str  # "X", "raw" or "layers/<name>"
    faults: Faults
    known_totals: summaries.Totals | None  # a matrix with faults is mostly passed over, so it has none yet
    left_out: np.ndarray  # which rows are no tissue, and read as zeros

    @cached_property
    def totals(self) -> summaries.Totals:
        """Its sums."""
        return summaries.totals(self.blocks) if self.known_totals is None else self.known_totals

    @property
    def exact_in_float32(self) -> bool:
        """Whether the working copy is sure to hold the very same values."""
        return not self.faults and self.totals.by_observation.max() <= _LARGEST_EXACT

    def check_working_copy(self, genes: np.ndarray, *, bytes_each: float) -> None:
        """Refuse if there is no room to copy the nonzeros of these columns. Streamed counts need none."""
        if self.blocks.in_memory:
            n_nonzeros = self.totals.nonzeros_by_gene[genes].sum()
            instead = "Open the file with backed='r', or make X a Dask array, so that the counts are streamed."
            memory.require(bytes_each * n_nonzeros, f"A working copy of {n_nonzeros:,} nonzero counts", instead)

    def loaded(self, rows: np.ndarray) -> sp.csr_array:
        """Some ascending rows in memory, with no second copy on the way."""
        indptr = np.append(0, np.cumsum(self.totals.nonzeros_by_observation[rows]))
        memory.require(8.0 * indptr[-1], f"A copy of {indptr[-1]:,} nonzero counts", "Take some sections at a time.")
        indptr, at = indptr.astype(np.int32 if indptr[-1] < 2**31 else np.int64), 0
        values, indices = np.empty(indptr[-1], np.float32), np.empty(indptr[-1], indptr.dtype)
        for block in self.blocks.stream(_rows_of, np.isin(np.arange(self.blocks.shape[0]), rows)):
            values[at : at + block.nnz], indices[at : at + block.nnz], at = block.data, block.indices, at + block.nnz
        return assemble(values, indices, indptr, self.blocks.n_columns)

    def without(self, columns: np.ndarray) -> Self:
        """With zeros in the columns of a mask."""
        return replace(self, blocks=self.blocks.zeroed(columns), known_totals=None)

    def without_rows(self, rows: np.ndarray) -> Self:
        """With the rows of a mask left out."""
        return replace(self, blocks=self.blocks.emptied(rows), known_totals=None, left_out=self.left_out | rows)


def _rows_of(block: sp.csr_array, is_wanted: np.ndarray) -> sp.csr_array:
    return block if is_wanted.all() else block[is_wanted]


def find(
    adata: AnnData,
    layer: str | None,
    *,
    check_values: bool = True,
    continuous: bool = False,
    ignored: np.ndarray | None = None,
    left_out: np.ndarray | None = None,
) -> Counts:
    """The checked counts. If `X` is normalized and the counts are in one other place, those, and the user is told.

    The columns of the mask `ignored` read as zeros, whatever they hold. So do the rows of `left_out`, which by default
    are those that are no tissue.
    """
    if 0 in adata.shape:
        raise ValueError(f"The data are empty: {adata.n_obs} observations × {adata.n_vars} genes. Loosen the filters.")
    found = _open(adata, "X" if layer is None else matrices.source_of(adata, layer), ignored)
    if layer is None and (found is None or (FRACTIONAL in found.faults and not continuous)):
        found = _best(adata, found, ignored, check_values)
    if found is None:
        cause = "adata.X is None, and no layer holds any" if layer is None else "they are not in adata.raw"
        raise ValueError(f"There are no counts: {cause}. Put raw counts in adata.X.{_about_raw(adata)}")
    where = matrices.describe(found.source)
    if fault := faults.describe(found.faults, adata, where, check_values=check_values, continuous=continuous):
        raise ValueError(f"{fault} The layers are: {options.listing(adata.layers.keys())}.{_about_raw(adata)}")
    if not continuous and _is_normalized(adata, found, check_values):
        raise ValueError(
            f"The values in {where} look normalized or logged, so they are no counts, also with check_values=False. "
            "Name the raw counts with `layer`, or use tl.rsf with normalize=False."
        )
    if left_out is None:
        left_out = outside.rows(adata, None if continuous else found.totals.by_observation)
    if left_out.any():
        found = found.without_rows(left_out)
    if not found.totals.nonzeros_by_gene.any():
        raise ValueError(f"There are no counts: {where} is all zero. Name the raw counts with `layer`.")
    return found


def _open(adata: AnnData, source: str, ignored: np.ndarray | None) -> Counts | None:
    if (matrix := matrices.read(adata, source)) is None:
        return None
    matrix = matrix.zeroed(ignored) if ignored is not None and ignored.any() else matrix
    return Counts(matrix, source, *faults.survey(matrix), np.zeros(adata.n_obs, bool))


def _is_normalized(adata: AnnData, matrix: Counts, check_values: bool) -> bool:
    """Without `check_values`, fractions may be corrected counts, so it takes more to tell."""
    if FRACTIONAL not in matrix.faults:
        return False
    return check_values or NEGATIVE in matrix.faults or looks_normalized(adata, matrix.source, matrix.blocks)


def looks_normalized(adata: AnnData, source: str, blocks: Blocks) -> bool:
    """Whether fractions are those of normalized or logged counts, and not of corrected ones."""
    logged_by_scanpy = "log1p" in adata.uns and not source.startswith("layers/")
    rows = np.arange(min(FEW, adata.n_obs))
    return blocks.with_sample(rows, partial(normalization.is_normalized, maybe_logged=logged_by_scanpy))


def _best(adata: AnnData, x: Counts | None, ignored: np.ndarray | None, check_values: bool) -> Counts | None:
    """Where the counts are, given that `X` is missing or has fractions."""
    others = [
        matrix
        for source in matrices.beside_x(adata)
        if (matrix := _open(adata, source, ignored)) is not None
        and set(matrix.faults) <= {FRACTIONAL}
        and not _is_normalized(adata, matrix, check_values)
    ]
    called_counts = [matrix for matrix in others if matrix.source.lower() == "layers/counts"]
    others = called_counts or [matrix for matrix in others if not matrix.faults] or others
    if not others:
        return x
    # Fractions that are called counts explain why check_values is off. Whole numbers do not.
    if x is None or _is_normalized(adata, x, check_values) or (called_counts and called_counts[0].faults):
        found = _only(others)
        if x is None or not _same_totals(x, found):
            finding = f"adata.X does not hold raw counts, so nsf uses those in {matrices.describe(found.source)}."
            diagnostics.report("counts", 1, finding)
        return found
    if not _same_totals(x, others[0]):
        advice = f"If it is normalized, name {matrices.describe(others[0].source)} with `layer`."
        diagnostics.report("counts", 1, "With check_values=False nsf takes adata.X for corrected counts.", advice)
    return x


def _same_totals(left: Counts, right: Counts) -> bool:
    return all(map(np.array_equal, left.totals, right.totals))


def _only(usable: list[Counts]) -> Counts:
    if len(usable) > 1 and not (usable[1].source == "raw" and _same_totals(*usable)):
        places = ", ".join(matrices.describe(matrix.source) for matrix in usable)
        raw = " (layer='raw' is adata.raw)" * (usable[-1].source == "raw")
        raise ValueError(
            f"adata.X does not hold raw counts, and they could be in any of {places}. Choose with `layer`{raw}."
        )
    return usable[0]


def _about_raw(adata: AnnData) -> str:
    if adata.raw is None or matrices.read(adata, "raw") is not None:
        return ""
    return (
        " adata.raw lacks some of the genes, or names them otherwise: if it has the counts, fit adata.raw.to_adata()."
    )
