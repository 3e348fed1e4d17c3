"""Finding the counts, and making sure that they are counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from nsf._adata import options
from nsf._core.counts import blocks, summaries
from nsf._core.counts.blocks import Blocks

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


def find(adata: AnnData, layer: str | None, *, check_values: bool = True, continuous: bool = False) -> Counts:
    """The checked counts. If `X` is normalized and the counts are in one other place, those, and the user is told."""
    if 0 in adata.shape:
        raise ValueError(f"The data are empty: {adata.n_obs} observations × {adata.n_vars} genes. Loosen the filters.")
    if layer is not None:
        options.lookup(adata.layers, layer, "adata.layers", "layer")
    source = "X" if layer is None else f"layers/{layer}"
    forbidden = _forbidden(check_values, continuous)
    matrix = _open(adata, source)
    faults = {} if matrix is None else _survey(matrix)
    normalized = _FRACTIONAL in faults and _FRACTIONAL in forbidden
    if layer is None and (matrix is None or normalized) and (found := _elsewhere(adata)) is not None:
        (source, matrix), faults = found, {}
        options.tell(f"adata.X does not hold raw counts, so nsf uses those in {_describe(source)}.")
    if matrix is None:
        raise ValueError("There are no counts: adata.X is None, and no layer holds any. Put raw counts in adata.X.")
    for fault in forbidden:
        if fault in faults:
            number, row, column = faults[fault]
            raise ValueError(
                f"{number:,} of the values in {_describe(source)} {'is' if number == 1 else 'are'} {fault}, the first "
                f"at observation {adata.obs_names[row]!r} (row {row}), gene {adata.var_names[column]!r} "
                f"(column {column}). {_CURES[fault]} The layers are: {options.listing(adata.layers.keys())}."
            )
    totals = summaries.totals(matrix)
    if not totals.nonzeros_by_gene.any():
        raise ValueError(f"There are no counts: {_describe(source)} is all zero. Name the raw counts with `layer`.")
    return Counts(matrix, source, totals, whole=not faults)


def _forbidden(check_values: bool, continuous: bool) -> list[str]:
    """The faults to refuse, in the order in which they are reported."""
    if continuous:
        return [_NOT_FINITE, _HUGE]
    return [_NOT_FINITE, _HUGE, _NEGATIVE, _FRACTIONAL] if check_values else [_NOT_FINITE, _HUGE, _NEGATIVE]


def _describe(source: str) -> str:
    return f"adata.layers[{source.removeprefix('layers/')!r}]" if source.startswith("layers/") else f"adata.{source}"


def _elsewhere(adata: AnnData) -> tuple[str, Blocks] | None:
    sources = [f"layers/{name}" for name in adata.layers if name is not None] + ["raw"]
    opened = {source: _open(adata, source) for source in sources}
    clean = {source: matrix for source, matrix in opened.items() if matrix is not None and not _survey(matrix)}
    if len(clean) == 2 and "raw" in clean:
        in_layer, in_raw = map(summaries.totals, clean.values())
        if all(map(np.array_equal, in_layer, in_raw)):
            del clean["raw"]
    if len(clean) > 1:
        raise ValueError(
            f"adata.X does not hold raw counts, and they could be in any of {', '.join(map(_describe, clean))}. "
            "Choose with `layer`."
        )
    return next(iter(clean.items()), None)


def _open(adata: AnnData, source: str) -> Blocks | None:
    if source != "raw":
        matrix = adata.X if source == "X" else adata.layers[source.removeprefix("layers/")]
        return None if matrix is None else _as_blocks(matrix, source)
    if adata.raw is None:
        return None
    names, matrix = adata.raw.var_names, _as_blocks(adata.raw.X, source)
    if names.equals(adata.var_names):
        return matrix
    unambiguous = np.flatnonzero(~names.duplicated(keep=False))
    columns = names[unambiguous].get_indexer(adata.var_names)
    return None if (columns < 0).any() else matrix.select(columns=unambiguous[columns])


def _as_blocks(matrix: Any, source: str) -> Blocks:
    matrix = matrix.to_numpy() if isinstance(matrix, pd.DataFrame) else matrix
    if np.dtype(matrix.dtype).kind not in "biuf":
        raise TypeError(f"{_describe(source)} has type {matrix.dtype}. Convert it to integers or floats.")
    if hasattr(matrix, "dask"):
        from nsf._core.counts.blocks_dask import from_dask

        return from_dask(matrix)
    if isinstance(matrix, np.ndarray):
        return blocks.from_matrix(np.asarray(np.ma.filled(matrix, np.nan) if np.ma.is_masked(matrix) else matrix))
    if sp.issparse(matrix):
        return blocks.from_matrix(sp.csr_array(matrix))
    if getattr(matrix, "format", None) == "csc":  # on disk, every block of rows would cost a read of the whole file
        return _as_blocks(matrix.to_memory(), source)
    return blocks.from_matrix(matrix, streamed=True)


def _survey(matrix: Blocks) -> dict[str, tuple[int, int, int]]:
    """For each fault that occurs: how often, and its first row and column."""
    found: dict[str, tuple[int, int, int]] = {}
    for first_row, faults in zip(matrix.edges, matrix.map(_survey_block), strict=False):
        for fault, (number, row, column) in faults.items():
            before, row, column = found.get(fault, (0, int(first_row) + row, column))
            found[fault] = before + number, row, column
    return found


def _survey_block(block: sp.csr_array) -> dict[str, tuple[int, int, int]]:
    places = {fault: np.flatnonzero(test(block.data)) for fault, test in _FAULTS.items()}
    return {
        fault: (len(at), int(np.searchsorted(block.indptr, at[0], "right")) - 1, int(block.indices[at[0]]))
        for fault, at in places.items()
        if len(at)
    }
