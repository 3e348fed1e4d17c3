"""The AnnData to work on, which may be a view, a backed file or a table of a SpatialData."""

import sys
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
from anndata import AnnData

from nsf._adata import options

if TYPE_CHECKING:
    from spatialdata import SpatialData

Data: TypeAlias = Union[AnnData, "SpatialData"]


def table(data: Data, table_key: str | None) -> AnnData:
    """The AnnData itself, or a table of a SpatialData. Its only table needs no key."""
    if _is_spatialdata(data):
        tables = data.tables
        only = next(iter(tables)) if table_key is None and len(tables) == 1 else table_key
        return options.lookup(tables, only, "the SpatialData's tables", "table_key")
    if not isinstance(data, AnnData):
        raise TypeError(f"Expected an AnnData or a SpatialData, not {type(data).__name__}. See anndata.read_h5ad.")
    if table_key is not None:
        raise ValueError("table_key names a table of a SpatialData, but this is an AnnData. Leave it out.")
    return data


def writable(adata: AnnData, *, copy: bool) -> AnnData:
    """Where results go. As in scanpy, a view becomes an object of its own, so its parent stays as it is."""
    if not copy and not adata.is_view:
        return adata
    own = adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    if copy:
        return own
    adata._init_as_actual(own)
    return adata


def centroids(data: Data, adata: AnnData) -> np.ndarray | None:
    """The centroids of the elements that a SpatialData's table annotates, if it does."""
    attributes = adata.uns.get("spatialdata_attrs")
    if not _is_spatialdata(data) or attributes is None:
        return None
    from spatialdata import get_centroids
    from spatialdata.transformations import get_transformation

    regions, instances = adata.obs[attributes["region_key"]], adata.obs[attributes["instance_key"]]
    elements = {name: element for _, name, element in data.gen_spatial_elements()}
    parts = []
    for region in regions.unique():
        element = options.lookup(elements, region, "the SpatialData's elements", "region")
        systems = list(get_transformation(element, get_all=True))
        points = get_centroids(element, coordinate_system="global" if "global" in systems else systems[0]).compute()
        rows = np.flatnonzero(regions == region)
        parts.append((rows, points.reindex(instances.iloc[rows])[[axis for axis in "xyz" if axis in points]]))
    coords = np.zeros((adata.n_obs, max(points.shape[1] for _, points in parts)))
    for rows, points in parts:
        coords[rows, : points.shape[1]] = points
    return coords


def _is_spatialdata(data: Any) -> bool:
    module = sys.modules.get("spatialdata")  # whoever has one has imported it
    return module is not None and isinstance(data, module.SpatialData)
