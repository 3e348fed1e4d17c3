"""Where the observations are: in `obsm`, in columns of `obs`, or at the centroids of a SpatialData's elements."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from nsf._adata.common import diagnostics, frames, options
from nsf._core.space.geometry import Locations

_AXES = (("x", "y", "z"), ("X", "Y", "Z"), ("col", "row"), ("Col", "Row"))
_NUMBERED = re.compile(r"(spatial|centroid|coord)\w*?[\W_]?(?=[01]$)", re.IGNORECASE)
_BOUND = re.compile(r"(?<![a-z])[xy]?(min|max)[xy]?(?![a-z])", re.IGNORECASE)
_MOST_SUGGESTIONS = 4  # an instrument gives two or three kinds of coordinates
_FARTHEST = 1e12  # times the usual coordinate; far beyond that, rounding merges the others
_SHORTEST, _LONGEST = 1 / 3, 2  # length scales, of the spacing and of the width


def checked(values: Any, where: str, names: pd.Index | None = None) -> np.ndarray:
    """Finite float64 coordinates [n, 1 to 3]."""
    coords = frames.numbers(values.toarray() if sp.issparse(values) else frames.loaded(values), where)
    coords = coords[:, None] if coords.ndim == 1 else coords
    if coords.ndim != 2 or not 1 <= coords.shape[1] <= 3:
        raise ValueError(f"{where} must have 1, 2 or 3 columns, but its shape is {coords.shape}. Keep only x, y and z.")
    sizes = np.abs(coords).max(1)
    usual = np.median(sizes[is_sound]) if (is_sound := (sizes > 0) & (sizes < 1e100)).any() else 1
    if len(bad := np.flatnonzero(~(sizes < _FARTHEST * usual))):
        raise ValueError(
            f"The coordinates in {where} are absurdly large, NaN or infinite in {len(bad):,} of {len(coords):,} "
            f"rows: {options.some_rows(bad, names)}. Remove those observations, or give them coordinates."
        )
    return coords


def present(adata: AnnData, spatial_key: options.Columns) -> bool:
    """Whether the AnnData has what the key names."""
    if isinstance(spatial_key, str):
        return spatial_key in adata.obsm
    return bool(frames.text(spatial_key).isin(frames.text(adata.obs.columns)).all())


def read(adata: AnnData, spatial_key: options.Columns) -> np.ndarray:
    """The coordinates in `obsm` or, for a list, in `obs`."""
    if isinstance(spatial_key, list):
        axes = [frames.lookup(adata.obs, name, "obs", "spatial_key").to_numpy() for name in spatial_key]
        return checked(np.transpose(axes), f"adata.obs[{spatial_key!r}]", adata.obs_names)
    try:
        values = options.lookup(adata.obsm, spatial_key, "adata.obsm", "spatial_key")
    except options.MissingKeyError as error:
        if likely := sorted(_likely_columns(adata), key=lambda axes: "local" in axes[0] or "array" in axes[0]):
            keys = " or ".join(f"spatial_key={axes!r}" for axes in likely[:_MOST_SUGGESTIONS])
            raise options.MissingKeyError(f"{error} For the coordinates in adata.obs, pass {keys}.") from None
        raise
    return checked(values, f"adata.obsm[{spatial_key!r}]", adata.obs_names)


def numeric(adata: AnnData, spatial_key: options.Columns) -> np.ndarray | None:
    """A copy for a new AnnData, or `None` if they are gone. Numbers keep their type, and are not checked again."""
    if not present(adata, spatial_key):
        return None
    values = adata.obsm[spatial_key] if isinstance(spatial_key, str) else None
    is_numeric = isinstance(values, np.ndarray) and values.dtype.kind in "fiu"
    return np.array(values) if is_numeric else read(adata, spatial_key)


def obsm_key(spatial_key: options.Columns) -> str:
    """Where a new AnnData has them."""
    return spatial_key if isinstance(spatial_key, str) else "spatial"


def check_length_scale(locations: Locations, length_scale: float) -> None:
    """Warn if it is so far from the tissue's distances that it may be in another unit than the coordinates."""
    spacing = locations.frame.unit
    width = spacing * locations.width
    if not _SHORTEST * spacing <= length_scale <= _LONGEST * width:
        effect = "no smoothing at all" if length_scale < spacing else "hardly any pattern"
        gaps = f"neighbors are {spacing:.3g} apart, and the tissue is {width:.3g} across"
        advice = "Give it in the unit of the coordinates, or leave it out to learn it."
        diagnostics.report("length_scale", 1, f"length_scale={length_scale:g} allows {effect}: {gaps}.", advice)


def _likely_columns(adata: AnnData) -> Iterator[list[str]]:
    """Columns whose names differ only in the axis: x and y, CenterX_global_px and CenterY_global_px, and so on."""
    names = [name for name in adata.obs.columns if isinstance(name, str)]
    for axes in _AXES:
        for name in names:
            for at in re.finditer(axes[0], name):
                siblings = [name[: at.start()] + axis + name[at.end() :] for axis in axes]
                if siblings[1] in names and not _BOUND.search(name):
                    yield [sibling for sibling in siblings if sibling in names]
    for stem in dict.fromkeys(name[:-1] for name in names if _NUMBERED.match(name)):
        if len(numbered := [stem + digit for digit in "0123" if stem + digit in names]) in (2, 3):
            yield numbered
