"""The matrices of an AnnData as blocks with its rows and columns. A source is "X", "raw" or "layers/<name>"."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from anndata.utils import make_index_unique

from nsf._adata.common import frames, options
from nsf._core.counts import blocks
from nsf._core.counts.blocks import Blocks


def source_of(adata: AnnData, layer: str, owner: str = "adata", argument: str = "layer") -> str:
    """The source that the argument `layer` names. "raw" is `.raw` unless a layer has that name."""
    if layer == "raw" and adata.raw is not None and layer not in adata.layers:
        return "raw"
    options.lookup(adata.layers, layer, f"{owner}.layers", argument)
    return f"layers/{layer}"


def beside_x(adata: AnnData) -> list[str]:
    """The other sources that hold numbers. What tl.purify has written is no raw counts."""
    names = [name for name, layer in adata.layers.items() if name is not None and _kind(layer) in "iuf"]
    return [f"layers/{name}" for name in names if not name.endswith("_purified")] + ["raw"] * (adata.raw is not None)


def describe(source: str, owner: str = "adata") -> str:
    """As the user would write it."""
    name = source.removeprefix("layers/")
    return f"{owner}.{source}" if name == source else f"{owner}.layers[{name!r}]"


def read(adata: AnnData, source: str) -> Blocks | None:
    """`None` if there is no `X`, or if the genes cannot be found in `.raw`."""
    if source != "raw":
        matrix = adata.X if source == "X" else adata.layers[source.removeprefix("layers/")]
        return None if matrix is None else as_blocks(matrix, describe(source))
    matrix, ours, theirs = as_blocks(adata.raw.X, "adata.raw"), identifiers(adata.var), identifiers(adata.raw.var)
    if not (ours and theirs):
        ours, theirs = [adata.var_names], [adata.raw.var_names]
    if ours[0].equals(theirs[0]):
        return matrix
    columns = _columns_in_raw(ours, theirs)
    return None if columns is None else matrix.select(columns=columns, lazy=True)


def identifiers(var: Any) -> list[pd.Index]:
    """The ways in which a table names its genes. Seurat's converter puts them in a column, and users rename them.

    Plain numbers are left out, because they may be positions.
    """
    var = frames.loaded(var)
    texts = [var.index, *(column for _, column in var.select_dtypes(exclude=["number", "bool"]).items())]
    varied = (names for names in map(frames.text, texts) if names.nunique() > len(names) / 2)
    return [names for names in varied if not names.str.isdigit().all()]


def _columns_in_raw(ours: list[pd.Index], theirs: list[pd.Index]) -> np.ndarray | None:
    for wanted, names in product(ours, theirs):
        if not wanted.isin(names).all():
            names = make_index_unique(names)  # as var_names_make_unique does, which leaves `.raw` alone
        unambiguous = np.flatnonzero(~names.duplicated(keep=False))
        if ((columns := names[unambiguous].get_indexer(wanted)) >= 0).all():
            return unambiguous[columns]
    return None


def _kind(matrix: Any) -> str:
    return np.dtype(matrix.iloc[:1].to_numpy().dtype if isinstance(matrix, pd.DataFrame) else matrix.dtype).kind


def as_blocks(matrix: Any, where: str) -> Blocks:
    """Nothing is read yet, unless it is on disk by columns."""
    matrix = matrix.to_numpy() if isinstance(matrix, pd.DataFrame) else matrix
    if _kind(matrix) not in "biuf":
        raise TypeError(f"{where} has type {matrix.dtype}. Convert it to integers or floats.")
    if hasattr(matrix, "dask"):
        from nsf._core.counts.blocks_dask import from_dask

        return from_dask(matrix)
    if isinstance(matrix, np.ndarray):
        return blocks.from_matrix(np.asarray(np.ma.filled(matrix, np.nan) if np.ma.is_masked(matrix) else matrix))
    if sp.issparse(matrix):
        return blocks.from_matrix(sp.csr_array(matrix))
    if getattr(matrix, "format", None) == "csc":  # on disk, every block of rows would cost a read of the whole file
        return as_blocks(matrix.to_memory(), where)
    return blocks.from_matrix(matrix, streamed=True)
