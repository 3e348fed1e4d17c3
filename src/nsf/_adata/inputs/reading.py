"""From what the user has to a checked dataset. Nothing here changes the AnnData."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from nsf._adata.common import options, tables
from nsf._adata.common.frames import hash_names
from nsf._adata.common.options import unset
from nsf._adata.inputs import genes, overlap, panels, spots
from nsf._adata.inputs.layout import Layout
from nsf._adata.inputs.reference import Known
from nsf._core.model.dataset import MANY_ROWS, Dataset


@dataclass(frozen=True)
class Input:
    """A dataset, and how it relates to the AnnData."""

    adata: AnnData
    data: Dataset
    genes: np.ndarray  # the dataset's columns in the AnnData
    name_hashes: np.ndarray  # of the observations
    left_out: np.ndarray  # which of them are no tissue
    section_names: np.ndarray
    batch_names: np.ndarray
    at_centroids: bool  # whether the coordinates are those of a SpatialData's elements
    params: dict[str, Any]


def read(
    source: tables.Data,
    *,
    table_key: str | None,
    layer: str | None,
    check_values: bool,
    mask_var: Any,
    size_factors: Any,
    spatial_key: options.Columns,
    library_key: options.Columns | None,
    batch_key: options.Columns | None,
    spatial: bool,
    panel_key: options.Columns | None = "auto",
    continuous: bool = False,
    markers: bool = False,
    earlier: panels.Earlier | None = None,
    known: Known | None = None,
    left_out: np.ndarray | None = None,
) -> Input:
    """Check everything, the cheap things first. A model that is not `spatial` can do without coordinates.

    With `known` types only their genes are fitted, and a choice that is left to nsf includes their markers.
    """
    adata, size_factors = tables.table(source, table_key), unset(size_factors)
    layout = Layout.read(source, adata, (spatial_key, library_key, batch_key), spatial=spatial)
    name_hashes = hash_names(adata.obs_names)
    layout = overlap.kept_apart(layout, layout.sections, name_hashes)
    sections, batches = layout.sections, layout.batches
    if continuous and not (size_factors is None or options.is_auto(size_factors)):
        raise ValueError("With normalize=False the data are used as they are. Leave `size_factors` out.")

    source_of_counts = {"layer": layer, "check_values": check_values, "continuous": continuous, "left_out": left_out}
    groupings, sets_depths = layout.groupings(panel_key), options.is_auto(size_factors) and not continuous
    found, usable = genes.select(
        adata, mask_var, groupings, sets_depths=sets_depths, earlier=earlier, **source_of_counts
    )
    depths = spots.size_factors(adata, None if continuous else size_factors, found)
    if known is not None:
        usable = usable & np.isin(np.arange(adata.n_vars), known.columns)
    samples = (batches if len(batches.names) > 1 else sections).codes
    fitted = genes.indices(
        adata, mask_var, found, usable, batches.codes, samples, continuous=continuous, markers=markers
    )
    if known is not None and options.is_auto(mask_var):
        fitted = np.union1d(fitted, known.columns[known.atlas.markers() & usable[known.columns]])
    found.check_working_copy(fitted, bytes_each=8.0)
    spots.remark(found, depths, continuous=continuous)

    matrix = found.blocks.select(columns=fitted, lazy=adata.n_obs > MANY_ROWS)
    same_sums = len(fitted) == adata.n_vars and len(batches.names) == 1 and found.exact_in_float32
    totals = found.totals if same_sums else None
    n_groups = len(sections.names), len(batches.names)
    data = Dataset(matrix, depths, layout.coords, sections.codes, batches.codes, *n_groups, totals)
    params = {
        "counts": found.source,
        "check_values": bool(check_values),
        "size_factors": size_factors if size_factors is None or isinstance(size_factors, str) else "array",
        "spatial_key": layout.spatial_key,
        "library_key": layout.library_key,
        "batch_key": layout.batch_key,
        "panel_key": options.plain(panel_key),
    }
    names = sections.names, batches.names
    return Input(adata, data, fitted, name_hashes, found.left_out, *names, layout.at_centroids, params)
