"""Noticing several sections on top of each other, which one spatial field would blend."""

import re

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata import options
from nsf._core.space.geometry import nearest

_SECTION_LIKE = re.compile(r"section|librar|sample|slide|slice|batch|fov|puck|donor|patient|replicate", re.IGNORECASE)
_BIOLOGICAL = re.compile(r"type|cluster|leiden|louvain|annot|label|class|layer|domain", re.IGNORECASE)
_MOST_SECTIONS = 1000
_MIXED = 0.25  # of the nearest neighbors; where pieces only touch, hardly any belong to another


def warn_if_sections_overlap(adata: AnnData, coords: np.ndarray) -> None:
    """Look for a column of `obs` that seems to name sections whose observations are each other's neighbors."""
    candidates = {name: codes for name in adata.obs if (codes := _section_codes(adata, name)) is not None}
    cure = "One spatial field would blend them. Pass {} to give each section its own."
    if candidates:
        sample = np.arange(0, len(coords), len(coords) // 2000 + 1)
        neighbors = nearest(coords, coords[sample], min(7, len(coords)))[1]
        for name, codes in candidates.items():
            if (codes[neighbors] != codes[sample, None]).mean() > _MIXED:
                cause = f"The sections in adata.obs[{name!r}] overlap in space."
                return options.warn(f"{cause} {cure.format(f'library_key={name!r}')}")
    elif adata.obs_names.duplicated().mean() > _MIXED:
        cause = "Observation names repeat, as if these were several sections that overlap in space."
        return options.warn(f"{cause} {cure.format('library_key')}")
    return None


def _libraries(adata: AnnData) -> set[str]:
    images = adata.uns.get("spatial")
    return set(images) if isinstance(images, dict) else set()


def _section_codes(adata: AnnData, name: str) -> np.ndarray | None:
    column = adata.obs[name]
    if column.ndim > 1 or pd.api.types.is_float_dtype(column) or pd.api.types.is_bool_dtype(column):
        return None
    try:
        codes, labels = pd.factorize(column)
    except TypeError:  # lists and the like
        return None
    if not 1 < len(labels) <= min(_MOST_SECTIONS, len(codes) // 10):
        return None
    region_key = adata.uns.get("spatialdata_attrs", {}).get("region_key")
    named = name == region_key or set(map(str, labels)) <= _libraries(adata) or _SECTION_LIKE.search(str(name))
    # anndata.concat leaves each section in one run of rows.
    concatenated = np.count_nonzero(np.diff(codes)) < len(labels) and not pd.api.types.is_numeric_dtype(column)
    return codes if named or (concatenated and not _BIOLOGICAL.search(str(name))) else None
