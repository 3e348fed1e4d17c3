"""Finding the counts, and making sure that they are counts."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from nsf._adata.common import options
from nsf._adata.inputs import matrices
from nsf._core.counts import normalization, summaries
from nsf._core.counts.blocks import Blocks
from nsf._core.runtime import memory

_LARGEST = 1e15
_LARGEST_EXACT = 2**24
_NOT_FINITE = "NaN or infinite"
_HUGE = f"beyond {_LARGEST:.0e}"
_NEGATIVE = "negative"
_FRACTIONAL = "not whole numbers"
_FAULTS = {
    _NOT_FINITE: lambda values: ~np.isfinite(values),
    _HUGE: lambda values: np.abs(values) > _LARGEST,
    _NEGATIVE: lambda values: values < 0,
    # False for NaN, which means damaged counts and not normalized ones.
    _FRACTIONAL: lambda values: np.floor(values) < values if values.dtype.kind == "f" else values[:0],
}
_CURES = {
    _NOT_FINITE: "Remove those observations or genes, or set the values to 0 if that is what they mean.",
    _HUGE: "No measurement is that large: check how the file was read.",
    _NEGATIVE: "Counts cannot be: were the data scaled or centered? Name the raw counts with `layer`.",
    _FRACTIONAL: "Were the data normalized or logged? Put the raw counts in a layer and name it with `layer`, or pass "
    "check_values=False to use the values as they are.",
}


@dataclass(frozen=True)
class Counts:
    """A matrix with the AnnData's rows and columns."""

    blocks: Blocks
    source: str  # "X", "raw" or "layers/<name>"
    totals: summaries.Totals
    whole: bool  # whether all values are whole numbers from 0 up

    @property
    def exact_in_float32(self) -> bool:
        """Whether the working copy is sure to hold the very same values."""
        return self.whole and self.totals.by_observation.max() <= _LARGEST_EXACT

    def check_working_copy(self, genes: np.ndarray, *, bytes_each: float) -> None:
        """Refuse if there is no room to copy the nonzeros of these columns. Streamed counts need none."""
        if self.blocks.in_memory:
            n_nonzeros = self.totals.nonzeros_by_gene[genes].sum()
            instead = "Open the file with backed='r', or make X a Dask array, so that the counts are streamed."
            memory.require(bytes_each * n_nonzeros, f"A working copy of {n_nonzeros:,} nonzero counts", instead)

    def without(self, columns: np.ndarray) -> Self:
        """With zeros in the columns of a mask."""
        blocks = self.blocks.zeroed(columns)
        return replace(self, blocks=blocks, totals=summaries.totals(blocks))


class _Surveyed(NamedTuple):
    source: str
    blocks: Blocks
    faults: dict[str, tuple[int, int, int]]
    known_totals: summaries.Totals | None  # a matrix with faults is mostly passed over, so it has none

    def totals(self) -> summaries.Totals:
        return summaries.totals(self.blocks) if self.known_totals is None else self.known_totals


def find(
    adata: AnnData,
    layer: str | None,
    *,
    check_values: bool = True,
    continuous: bool = False,
    ignored: np.ndarray | None = None,
) -> Counts:
    """The checked counts. If `X` is normalized and the counts are in one other place, those, and the user is told.

    The columns of the mask `ignored` read as zeros, whatever they hold.
    """
    if 0 in adata.shape:
        raise ValueError(f"The data are empty: {adata.n_obs} observations × {adata.n_vars} genes. Loosen the filters.")
    forbidden = _forbidden(check_values, continuous)
    found = _open(adata, "X" if layer is None else matrices.source_of(adata, layer), ignored)
    if layer is None and (found is None or (_FRACTIONAL in found.faults and not continuous)):
        found = _best(adata, found, ignored, check_values)
    if found is None:
        cause = "adata.X is None, and no layer holds any" if layer is None else "they are not in adata.raw"
        raise ValueError(f"There are no counts: {cause}. Put raw counts in adata.X.{_about_raw(adata)}")
    where = matrices.describe(found.source)
    for fault in forbidden:
        if fault in found.faults:
            number, row, column = found.faults[fault]
            raise ValueError(
                f"{number:,} of the values in {where} {'is' if number == 1 else 'are'} {fault}, the first at "
                f"observation {adata.obs_names[row]!r} (row {row}), gene {adata.var_names[column]!r} (column {column})."
                f" {_CURES[fault]} The layers are: {options.listing(adata.layers.keys())}.{_about_raw(adata)}"
            )
    if not continuous and _is_normalized(adata, found, check_values):
        options.warn(
            f"The values in {where} look normalized or logged, and check_values=False lets them pass as counts. "
            "Name the raw counts with `layer`, or use tl.rsf with normalize=False."
        )
    totals = found.totals()
    if not totals.nonzeros_by_gene.any():
        raise ValueError(f"There are no counts: {where} is all zero. Name the raw counts with `layer`.")
    return Counts(found.blocks, found.source, totals, whole=not found.faults)


def _forbidden(check_values: bool, continuous: bool) -> list[str]:
    """The faults to refuse, in the order in which they are reported."""
    if continuous:
        return [_NOT_FINITE, _HUGE]
    return [_NOT_FINITE, _HUGE, _NEGATIVE, _FRACTIONAL] if check_values else [_NOT_FINITE, _HUGE, _NEGATIVE]


def _open(adata: AnnData, source: str, ignored: np.ndarray | None) -> _Surveyed | None:
    if (matrix := matrices.read(adata, source)) is None:
        return None
    matrix = matrix.zeroed(ignored) if ignored is not None and ignored.any() else matrix
    return _Surveyed(source, matrix, *_survey(matrix))


def _is_normalized(adata: AnnData, matrix: _Surveyed, check_values: bool) -> bool:
    """Without `check_values`, fractions may be corrected counts, so it takes more to tell."""
    if _FRACTIONAL not in matrix.faults:
        return False
    if check_values or _NEGATIVE in matrix.faults:
        return True
    logged_by_scanpy = "log1p" in adata.uns and not matrix.source.startswith("layers/")
    rows = np.arange(min(normalization.ROWS, adata.n_obs))
    return matrix.blocks.with_sample(rows, partial(normalization.is_normalized, maybe_logged=logged_by_scanpy))


def _best(adata: AnnData, x: _Surveyed | None, ignored: np.ndarray | None, check_values: bool) -> _Surveyed | None:
    """Where the counts are, given that `X` is missing or has fractions."""
    others = [
        matrix
        for source in matrices.beside_x(adata)
        if (matrix := _open(adata, source, ignored)) is not None
        and set(matrix.faults) <= {_FRACTIONAL}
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
            options.tell(f"adata.X does not hold raw counts, so nsf uses those in {matrices.describe(found.source)}.")
        return found
    if not _same_totals(x, others[0]):
        options.tell(
            f"With check_values=False nsf takes adata.X for corrected counts. If it is normalized, name "
            f"{matrices.describe(others[0].source)} with `layer`."
        )
    return x


def _same_totals(left: _Surveyed, right: _Surveyed) -> bool:
    return all(map(np.array_equal, left.totals(), right.totals()))


def _only(usable: list[_Surveyed]) -> _Surveyed:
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


def _survey(matrix: Blocks) -> tuple[dict[str, tuple[int, int, int]], summaries.Totals | None]:
    """For each fault that occurs: how often, and its first row and column. Without any, the totals too."""
    found: dict[str, tuple[int, int, int]] = {}
    by_block, sums = zip(*matrix.map(_survey_block), strict=True)
    for first_row, faults in zip(matrix.edges, by_block, strict=False):
        for fault, (number, row, column) in faults.items():
            before, row, column = found.get(fault, (0, int(first_row) + row, column))
            found[fault] = before + number, row, column
    return found, None if found else summaries.joined(sums)


def _survey_block(block: sp.csr_array) -> tuple[dict[str, tuple[int, int, int]], summaries.Totals | None]:
    faults = _faults_of(block)
    return faults, None if faults else summaries.block_totals(block, np.zeros(block.shape[0], np.int32), 1)


def _faults_of(block: sp.csr_array) -> dict[str, tuple[int, int, int]]:
    values = block.data
    if values.min(initial=0) >= 0 and values.max(initial=0) <= _LARGEST and not _FAULTS[_FRACTIONAL](values).any():
        return {}
    places = {fault: np.flatnonzero(test(values)) for fault, test in _FAULTS.items()}
    return {
        fault: (len(at), int(np.searchsorted(block.indptr, at[0], "right")) - 1, int(block.indices[at[0]]))
        for fault, at in places.items()
        if len(at)
    }
