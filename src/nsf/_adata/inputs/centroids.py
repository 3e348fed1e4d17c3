"""The places of a SpatialData table's rows: the centroids of the elements that it annotates."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
from anndata import AnnData

from nsf._adata.common import diagnostics, options, tables
from nsf._adata.inputs import coordinates
from nsf._adata.inputs.pieces import Groups, factorize

_TWIN = "nsf_centroids"  # travels with the rows, and shows that obsm["spatial"] is not the user's


def apply(data: tables.Data, adata: AnnData, spatial_key: Any) -> bool:
    """Whether the centroids are the coordinates: `obsm` has none, or only centroids that an earlier fit put there."""
    if not (tables.is_spatialdata(data) and "spatialdata_attrs" in adata.uns and isinstance(spatial_key, str)):
        return False
    if spatial_key in adata.obsm:
        return spatial_key == "spatial" and are_used(adata)
    return spatial_key == "spatial" or spatial_key in data.coordinate_systems


def are_used(adata: AnnData) -> bool:
    """Whether `obsm["spatial"]` has them."""
    return np.array_equal(adata.obsm.get(_TWIN, []), adata.obsm["spatial"])


def obsm_key(spatial_key: Any) -> str:
    """Where they are put. A coordinate system may have a name that a table's key may not."""
    return "spatial" if spatial_key == "spatial" else "nsf_centroids_" + re.sub(r"\W", "_", spatial_key.lower())


def write(adata: AnnData, key: str, coords: np.ndarray) -> None:
    """Put them into `obsm` for the plots."""
    adata.obsm[key] = coords
    if key == "spatial":
        adata.obsm[_TWIN] = coords.copy()


def read(data: Any, adata: AnnData, spatial_key: str, sections: Groups, *, required: bool) -> np.ndarray | None:
    """In the coordinate system that the key names, or else in one that all the table's regions share."""
    from spatialdata import get_centroids
    from spatialdata.transformations import get_transformation

    attributes = adata.uns["spatialdata_attrs"]
    regions, instances = factorize(adata.obs[attributes["region_key"]]), adata.obs[attributes["instance_key"]]
    known = {name: element for _, name, element in data.gen_spatial_elements()}
    elements = {name: options.lookup(known, name, "the SpatialData's elements", "region") for name in regions.names}
    systems = {name: list(get_transformation(element, get_all=True)) for name, element in elements.items()}
    if (chosen := _choose(systems, spatial_key) or _by_section(systems, spatial_key, regions, sections)) is None:
        if not required:
            return None
        raise ValueError(
            f"The table's regions do not share {'a' if spatial_key == 'spatial' else f'the {spatial_key!r}'} "
            f"coordinate system: {options.listing(systems.items(), 5)}. Transform them to one, or pass "
            f"library_key={attributes['region_key']!r} without `spatial_key` to give each its own spatial field."
        )
    coords, n_axes = np.zeros((adata.n_obs, 3)), 2
    for code, (name, element) in enumerate(elements.items()):
        points, rows = get_centroids(element, coordinate_system=chosen[name]).compute(), regions.codes == code
        axes = [axis for axis in "xyz" if axis in points]
        coords[rows, : len(axes)], n_axes = points.reindex(instances[rows])[axes], max(n_axes, len(axes))
    return coordinates.checked(coords[:, :n_axes], "the centroids of the table's elements", adata.obs_names)


def _choose(systems: dict[str, list[str]], spatial_key: str) -> dict[str, str] | None:
    """The one system of all regions, if they have one."""
    shared = _shared(systems.values())
    if spatial_key != "spatial" or spatial_key in shared:
        return dict.fromkeys(systems, spatial_key) if spatial_key in shared else None
    if len(shared) > 1 and shared[0] != "global":
        advice = f"`spatial_key` may name another: {options.listing(shared[1:])}."
        diagnostics.report("coordinates", len(shared), f"nsf uses the coordinate system {shared[0]!r}.", advice)
    return dict.fromkeys(systems, shared[0]) if shared else None


def _by_section(
    systems: dict[str, list[str]], spatial_key: str, regions: Groups, sections: Groups
) -> dict[str, str] | None:
    """Each section has its own field, so it is enough that its regions share a system."""
    chosen: dict[str, str] = {}
    for section in range(len(sections.names)):
        members = regions.names[np.unique(regions.codes[sections.codes == section])]
        if spatial_key != "spatial" or not (shared := _shared([systems[name] for name in members])):
            return None
        chosen |= dict.fromkeys(members, shared[0])
    used = dict.fromkeys(chosen.values())
    finding = f"The sections share no coordinate system, so each is read in its own: {options.listing(used, 5)}."
    diagnostics.report("coordinates", len(used), finding, "They need one unit.")
    return chosen


def _shared(systems: Collection[list[str]]) -> list[str]:
    """With "global" first, and a Visium sample's own before its "_downscaled_hires"."""
    first = next(iter(systems))
    shared = [system for system in first if all(system in own for own in systems)]
    return sorted(shared, key=lambda name: (name != "global", any(name.startswith(f"{other}_") for other in shared)))
