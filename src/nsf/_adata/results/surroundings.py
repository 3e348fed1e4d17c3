"""The input of `tl.spatial_genes`: as a fit had it, if there is one, unless the arguments say otherwise."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import options, tables
from nsf._adata.common.options import plain, unset
from nsf._adata.inputs import centroids, columns, coordinates, counts, pieces
from nsf._adata.inputs.counts import Counts
from nsf._adata.inputs.overlap import warn_if_pieces_overlap
from nsf._adata.inputs.pieces import Groups
from nsf._adata.results import all_genes
from nsf._adata.results.result import Result
from nsf._core.analysis.neighborhoods import N_PATCHES
from nsf._core.space.geometry import Locations, locate


class Surroundings(NamedTuple):
    """All genes' counts, and who is whose neighbor."""

    counts: Counts
    ignored: np.ndarray  # the features that are not genes, which read as zeros
    size_factors: np.ndarray
    locations: Locations  # where those are positive; each batch and panel of a section is a section of its own


def read(
    data: tables.Data,
    adata: AnnData,
    result: Result | None,
    *,
    layer: str | None,
    check_values: bool,
    size_factors: Any,
    spatial_key: options.Columns | None,
    library_key: options.Columns | None,
    batch_key: options.Columns | None,
) -> Surroundings:
    """`adata` is the table of `data`."""
    spatial_key, library_key, batch_key = (plain(unset(key)) for key in (spatial_key, library_key, batch_key))
    sections, batches = pieces.groups(adata, library_key, "library_key"), pieces.groups(adata, batch_key, "batch_key")
    if result is not None:
        model, spatial_key = result.model, spatial_key or result.params["spatial_key"]
        sections = sections if library_key else Groups(result.sections.codes, _text(model.section_names))
        batches = batches if batch_key else Groups(result.batches.codes, _text(model.batch_names))
    coords, apart = _coordinates(data, adata, spatial_key or "spatial", sections), batches.within(sections)
    if result is None or not result.fit.n_spatial:  # a spatial fit has warned already
        warn_if_pieces_overlap(adata, coords, apart, library_key, pieces.candidates(adata))

    ignored = all_genes.left_out(adata, result)
    # A fit says nothing about other counts, or about any if it was made from continuous data.
    if result is None or layer is not None or not check_values or result.fit.link == "identity":
        found, depths = counts.find(adata, layer, check_values=check_values, ignored=ignored), None
    else:
        found, depths = all_genes.of_fit(result, ignored), result.size_factors
    panels = all_genes.panels(adata, found, [sections.codes, batches.codes])
    if depths is None or not options.is_auto(size_factors):
        depths = columns.size_factors(adata, unset(size_factors), _on_all_panels(found, np.all(panels.measured, 0)))

    rows = np.flatnonzero(depths)
    codes, kinds = pd.factorize(pieces.factorize(panels.codes).within(apart).codes[rows], sort=True)
    locations = locate(coords[rows], codes, len(kinds)) if len(rows) else None
    if locations is None or np.diff(locations.edges).max() <= N_PATCHES:
        raise ValueError(
            f"Predicting from neighbors needs more than {N_PATCHES} distinct locations with counts in one section and "
            "batch. Check `spatial_key`, `library_key` and `batch_key`."
        )
    return Surroundings(found, ignored, depths, locations)


def _text(names: np.ndarray) -> np.ndarray:
    return np.asarray(names, object)


def _coordinates(data: tables.Data, adata: AnnData, spatial_key: Any, sections: Groups) -> np.ndarray:
    if not centroids.apply(data, adata, spatial_key):
        return coordinates.read(adata, spatial_key)
    coords = centroids.read(data, adata, spatial_key, sections, required=True)
    assert coords is not None
    return coords


def _on_all_panels(found: Counts, shared: np.ndarray) -> Counts:
    """The counts that set the size factors, as in a fit."""
    return found if shared.all() or not found.totals.by_gene[shared].any() else found.without(~shared)
