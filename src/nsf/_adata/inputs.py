"""From what the user has to a checked dataset. Nothing here changes the AnnData."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from nsf._adata import columns, counts, options, tables
from nsf._adata.overlap import warn_if_sections_overlap
from nsf._core.model.dataset import Dataset
from nsf._core.runtime import memory


@dataclass(frozen=True)
class Input:
    """A dataset, and how it relates to the AnnData."""

    adata: AnnData
    data: Dataset
    genes: np.ndarray  # the dataset's columns in the AnnData
    section_names: np.ndarray
    batch_names: np.ndarray
    params: dict[str, Any]


def read(
    source: tables.Data,
    *,
    table_key: str | None,
    layer: str | None,
    check_values: bool,
    mask_var: Any,
    size_factors: Any,
    spatial_key: str,
    library_key: str | None,
    batch_key: str | None,
    spatial: bool,
    continuous: bool = False,
) -> Input:
    """Check everything, the cheap things first. A model that is not `spatial` can do without coordinates."""
    adata = tables.table(source, table_key)
    coords = _coordinates(source, adata, spatial_key, required=spatial)
    sections, section_names = columns.groups(adata, library_key, "library_key")
    batches, batch_names = columns.groups(adata, batch_key, "batch_key")

    found = counts.find(adata, layer, check_values=check_values, continuous=continuous)
    if continuous and not (size_factors is None or options.is_auto(size_factors)):
        raise ValueError("With normalize=False the data are used as they are. Leave `size_factors` out.")
    depths = columns.size_factors(adata, None if continuous else size_factors, found)
    genes = columns.gene_indices(adata, mask_var, found, continuous=continuous)
    if found.blocks.in_memory:
        n_nonzeros = found.totals.nonzeros_by_gene[genes].sum()
        instead = "Open the file with backed='r', or make X a Dask array, so that the counts are streamed."
        memory.require(8.0 * n_nonzeros, f"A working copy of {n_nonzeros:,} nonzero counts", instead)
    if spatial and coords is not None and library_key is None:
        warn_if_sections_overlap(adata, coords)

    matrix = found.blocks.select(columns=genes)
    same_sums = len(genes) == adata.n_vars and len(batch_names) == 1 and found.exact_in_float32
    totals = found.totals if same_sums else None
    data = Dataset(matrix, depths, coords, sections, batches, len(section_names), len(batch_names), totals)
    params = {
        "counts": found.source,
        "check_values": bool(check_values),
        "size_factors": size_factors if size_factors is None or isinstance(size_factors, str) else "array",
        "spatial_key": spatial_key,
        "library_key": library_key,
        "batch_key": batch_key,
    }
    return Input(adata, data, genes, section_names, batch_names, params)


def _coordinates(source: tables.Data, adata: AnnData, spatial_key: str, *, required: bool) -> np.ndarray | None:
    """Those in `obsm`. Only the default key may be absent: then a SpatialData's centroids stand in, or nothing."""
    if spatial_key == "spatial" and spatial_key not in adata.obsm:
        if (centroids := tables.centroids(source, adata)) is not None:
            return columns.coordinates(centroids, "the centroids of the table's elements", adata.obs_names)
        if not required:
            return None
    return columns.spatial(adata, spatial_key)
