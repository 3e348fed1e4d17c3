"""From what the user has to a checked dataset."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from nsf._adata.common import options, tables
from nsf._adata.common.frames import hash_names
from nsf._adata.common.options import plain, unset
from nsf._adata.inputs import centroids, columns, coordinates, genes, panels, pieces
from nsf._adata.inputs.counts import Counts
from nsf._adata.inputs.overlap import warn_if_pieces_overlap
from nsf._core.model.dataset import MANY_ROWS, Dataset


@dataclass(frozen=True)
class Input:
    """A dataset, and how it relates to the AnnData."""

    adata: AnnData
    data: Dataset
    genes: np.ndarray  # the dataset's columns in the AnnData
    name_hashes: np.ndarray  # of the observations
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
    continuous: bool = False,
    reference: panels.Reference | None = None,
) -> Input:
    """Check everything, the cheap things first. A model that is not `spatial` can do without coordinates."""
    adata, size_factors = tables.table(source, table_key), unset(size_factors)
    spatial_key, library_key, batch_key = map(plain, (spatial_key, unset(library_key), unset(batch_key)))
    sections, batches = pieces.groups(adata, library_key, "library_key"), pieces.groups(adata, batch_key, "batch_key")
    if at_centroids := centroids.apply(source, adata, spatial_key):
        coords = centroids.read(source, adata, spatial_key, sections, required=spatial)
        spatial_key = centroids.obsm_key(spatial_key)
    elif spatial or spatial_key != "spatial" or spatial_key in adata.obsm:
        coords = coordinates.read(adata, spatial_key)
    else:
        coords = None
    if continuous and not (size_factors is None or options.is_auto(size_factors)):
        raise ValueError("With normalize=False the data are used as they are. Leave `size_factors` out.")

    candidates = pieces.candidates(adata)
    given = {f"adata.obs[{key!r}]": each for key, each in [(library_key, sections), (batch_key, batches)]}
    groupings = {where: each for where, each in given.items() if len(each.names) > 1}
    groupings |= pieces.panel_groupings(candidates)
    found, usable = genes.select(
        adata,
        mask_var,
        groupings,
        sets_depths=options.is_auto(size_factors) and not continuous,
        reference=reference,
        layer=layer,
        check_values=check_values,
        continuous=continuous,
    )
    depths = columns.size_factors(adata, None if continuous else size_factors, found)
    fitted = genes.indices(adata, mask_var, found, usable, continuous=continuous)
    found.check_working_copy(fitted, bytes_each=8.0)
    _remark_on_spots(adata, found, depths, continuous=continuous)
    name_hashes = hash_names(adata.obs_names)
    if spatial and coords is not None:
        warn_if_pieces_overlap(adata, coords, sections, library_key, candidates, name_hashes)

    matrix = found.blocks.select(columns=fitted, lazy=adata.n_obs > MANY_ROWS)
    same_sums = len(fitted) == adata.n_vars and len(batches.names) == 1 and found.exact_in_float32
    totals = found.totals if same_sums else None
    n_groups = len(sections.names), len(batches.names)
    data = Dataset(matrix, depths, coords, sections.codes, batches.codes, *n_groups, totals)
    params = {
        "counts": found.source,
        "check_values": bool(check_values),
        "size_factors": size_factors if size_factors is None or isinstance(size_factors, str) else "array",
        "spatial_key": spatial_key,
        "library_key": library_key,
        "batch_key": batch_key,
    }
    return Input(adata, data, fitted, name_hashes, sections.names, batches.names, at_centroids, params)


def _remark_on_spots(adata: AnnData, found: Counts, depths: np.ndarray, *, continuous: bool) -> None:
    """On those that are fitted though they may be no tissue."""
    if n_off := (columns.off_tissue(adata) & (depths > 0)).sum():
        options.warn(
            f"{n_off:,} of the {adata.n_obs:,} spots are off the tissue (in_tissue is 0), and are fitted like the "
            "others. Remove them first, with pp.filter_spots (nsf fit --filter-spots)."
        )
    if not continuous and (n_empty := ((found.totals.nonzeros_by_observation == 0) & (depths > 0)).sum()):
        options.tell(
            f"{n_empty:,} spots have no counts but a positive size factor, so their zeros are fitted. If they were "
            "not measured, remove them or set their size factors to 0."
        )
