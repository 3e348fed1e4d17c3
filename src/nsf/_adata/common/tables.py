"""The AnnData to work on, which may be a view, a backed file or a table of a SpatialData."""

import math
import sys
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import scipy.sparse as sp
from anndata import AnnData

from nsf._adata.common import options
from nsf._core.runtime import memory, remote

if TYPE_CHECKING:
    from spatialdata import SpatialData

Data: TypeAlias = Union[AnnData, "SpatialData"]


def table(data: Data, table_key: str | None) -> AnnData:
    """The AnnData itself, or a table of a SpatialData. Its only table needs no key."""
    if is_spatialdata(data):
        tables = data.tables
        only = next(iter(tables)) if table_key is None and len(tables) == 1 else table_key
        return options.lookup(tables, only, "the SpatialData's tables", "table_key")
    if not isinstance(data, AnnData):
        raise TypeError(f"Expected an AnnData or a SpatialData, not {type(data).__name__}. See anndata.read_h5ad.")
    if table_key is not None:
        raise ValueError("table_key names a table of a SpatialData, but this is an AnnData. Leave it out.")
    return data


def check_copy(adata: AnnData, *, copy: bool) -> None:
    """Refuse before the work if `writable` will need more memory than there is."""
    if copy or adata.is_view:
        instead = "Pass an AnnData that is not a view, with copy=False, to write the results into it."
        memory.require(n_bytes(adata, with_lazy=adata.isbacked), "A copy of the AnnData", instead)


def n_bytes(adata: AnnData, *, with_lazy: bool) -> float:
    """The size of its matrices in memory. A Dask array counts only `with_lazy`."""
    layers = (adata.layers[name] for name in adata.layers if name is not None)  # a view cuts them one at a time
    matrices = chain([adata.X], layers, [] if adata.raw is None else [adata.raw.X])
    return sum(_matrix_bytes(matrix) for matrix in matrices if with_lazy or not remote.is_remote(matrix))


def _matrix_bytes(matrix: Any) -> int:
    if hasattr(matrix, "group"):  # sparse, on disk
        return sum(_matrix_bytes(matrix.group[part]) for part in ("data", "indices"))
    if sp.issparse(matrix):
        return matrix.nnz * (matrix.dtype.itemsize + 4)
    return math.prod(matrix.shape) * matrix.dtype.itemsize if hasattr(matrix, "dtype") else 0


def writable(adata: AnnData, *, copy: bool) -> AnnData:
    """Where results go. As in scanpy, a view becomes an object of its own, so its parent stays as it is."""
    if not copy and not adata.is_view:
        return adata
    own = adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    if copy:
        return own
    become(adata, own)
    return adata


def become(adata: AnnData, other: AnnData) -> None:
    """In place, so that the caller's object is the other from now on."""
    AnnData.__init__(adata, other)


def is_spatialdata(data: Any) -> bool:
    """Without importing spatialdata, which takes seconds."""
    module = sys.modules.get("spatialdata")  # whoever has one has imported it
    return module is not None and isinstance(data, module.SpatialData)
