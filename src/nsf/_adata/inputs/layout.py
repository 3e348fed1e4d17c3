"""Where the observations lie, and in which sections and batches."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from anndata import AnnData

from nsf._adata.common import options, tables
from nsf._adata.inputs import centroids, coordinates, panels, pieces
from nsf._adata.inputs.pieces import Candidate, Groups


@dataclass(frozen=True)
class Layout:
    """With the keys as they are stored."""

    adata: AnnData
    coords: np.ndarray | None
    at_centroids: bool  # whether they are those of a SpatialData's elements
    sections: Groups
    batches: Groups
    spatial_key: Any
    library_key: Any
    batch_key: Any

    @classmethod
    def read(
        cls, data: tables.Data, adata: AnnData, keys: Sequence[Any], *, spatial: bool, usual: Sequence[Groups] = ()
    ) -> Self:
        """For the table of `data`, by its spatial, library and batch key. `usual` groups stand in for an unset one.

        What is not `spatial` can do without coordinates.
        """
        spatial_key, library_key, batch_key = map(options.plain, keys)
        sections = usual[0] if usual and not library_key else pieces.groups(adata, library_key, "library_key")
        batches = usual[1] if usual and not batch_key else pieces.groups(adata, batch_key, "batch_key")
        coords = None
        if at_centroids := centroids.apply(data, adata, spatial_key):
            coords = centroids.read(data, adata, spatial_key, sections, required=spatial)
            spatial_key = centroids.obsm_key(spatial_key)
        elif spatial or spatial_key != "spatial" or spatial_key in adata.obsm:
            coords = coordinates.read(adata, spatial_key)
        return cls(adata, coords, at_centroids, sections, batches, spatial_key, library_key, batch_key)

    @cached_property
    def candidates(self) -> list[Candidate]:
        """The columns of `obs` that may name pieces of tissue."""
        return pieces.candidates(self.adata)

    def groupings(self, panel_key: Any) -> panels.Groupings:
        """Those that may differ in their panels."""
        given = (self.library_key, self.sections), (self.batch_key, self.batches)
        return panels.Groupings(self.adata, panel_key, self.candidates, given, self.coords)
