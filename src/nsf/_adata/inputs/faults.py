"""Values that counts cannot have."""

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from nsf._core.counts import summaries
from nsf._core.counts.blocks import Blocks

Faults = dict[str, tuple[int, int, int]]  # for each that occurs: how often, and its first row and column

_LARGEST = 1e15  # float64 holds whole numbers up to about there
_NOT_FINITE = "NaN or infinite"
_HUGE = f"beyond {_LARGEST:.0e}"
NEGATIVE = "negative"
FRACTIONAL = "not whole numbers"
_FAULTS = {  # in the order in which they are reported
    _NOT_FINITE: lambda values: ~np.isfinite(values),
    _HUGE: lambda values: np.abs(values) > _LARGEST,
    NEGATIVE: lambda values: values < 0,
    # False for NaN, which means damaged counts and not normalized ones.
    FRACTIONAL: lambda values: np.floor(values) < values if values.dtype.kind == "f" else values[:0],
}
_CURES = {
    _NOT_FINITE: "Remove those observations or genes, or set the values to 0 if that is what they mean.",
    _HUGE: "No measurement is that large: check how the file was read.",
    NEGATIVE: "Counts cannot be: were the data scaled or centered? Name the raw counts with `layer`.",
    FRACTIONAL: "Were the data normalized or logged? Put the raw counts in a layer and name it with `layer`, or pass "
    "check_values=False to use the values as they are.",
}


def describe(faults: Faults, adata: AnnData, where: str, *, check_values: bool, continuous: bool) -> str | None:
    """The first that cannot be let pass, with its cure."""
    allowed = (NEGATIVE, FRACTIONAL) if continuous else () if check_values else (FRACTIONAL,)
    for fault in _FAULTS:
        if fault in faults and fault not in allowed:
            number, row, column = faults[fault]
            return (
                f"{number:,} of the values in {where} {'is' if number == 1 else 'are'} {fault}, the first at "
                f"observation {adata.obs_names[row]!r} (row {row}), gene {adata.var_names[column]!r} (column {column})."
                f" {_CURES[fault]}"
            )
    return None


def survey(matrix: Blocks) -> tuple[Faults, summaries.Totals | None]:
    """In one pass. If there is no fault, it gives the totals too."""
    found: Faults = {}
    by_block, sums = zip(*matrix.map(_survey_block), strict=True)
    for first_row, faults in zip(matrix.edges, by_block, strict=False):
        for fault, (number, row, column) in faults.items():
            before, row, column = found.get(fault, (0, int(first_row) + row, column))
            found[fault] = before + number, row, column
    return found, None if found else summaries.joined(sums)


def _survey_block(block: sp.csr_array) -> tuple[Faults, summaries.Totals | None]:
    faults = _faults_of(block)
    return faults, None if faults else summaries.block_totals(block, np.zeros(block.shape[0], np.int32), 1)


def _faults_of(block: sp.csr_array) -> Faults:
    values = block.data
    if values.min(initial=0) >= 0 and values.max(initial=0) <= _LARGEST and not _FAULTS[FRACTIONAL](values).any():
        return {}
    places = {fault: np.flatnonzero(test(values)) for fault, test in _FAULTS.items()}
    return {
        fault: (len(at), int(np.searchsorted(block.indptr, at[0], "right")) - 1, int(block.indices[at[0]]))
        for fault, at in places.items()
        if len(at)
    }
