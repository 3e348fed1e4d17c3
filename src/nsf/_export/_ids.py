"""Which instrument the observations are from, and what it calls them. Joining samples changes their names."""

import re
from typing import Literal, NamedTuple

import pandas as pd
from anndata import AnnData

from nsf._adata.common import frames

Instrument = Literal["Xenium", "Space Ranger"]

_FORMS: dict[Instrument, str] = {
    "Xenium": r"(?<![A-Za-z])([a-p]{8}-\d+)",
    "Space Ranger": r"((?:[ACGT]{16}|s_\d+um_\d+_\d+|cellid_\d{9})-\d+)",
}


class IDs(NamedTuple):
    """Of all observations."""

    instrument: Instrument | None
    names: pd.Index


def read(adata: AnnData) -> IDs:
    """By their form, with any prefix and suffix taken off; or else by what the instrument's reader has left."""
    obs = adata.obs
    columns = {name: frames.text(frames.column(obs, name)) for name in ("cell_id", "barcode") if name in obs.columns}
    for names in [*columns.values(), own := frames.text(adata.obs_names)]:
        for instrument, form in _FORMS.items():
            if re.search(form, names[0]) and not (found := names.str.extract(form, expand=False)).hasnans:
                return IDs(instrument, found)
    if "xenium" in adata.uns or {"cell_area", "nucleus_area"} <= set(obs.columns):  # its early runs number the cells
        return IDs("Xenium", columns.get("cell_id", own))
    return IDs(None, columns.get("cell_id", own))
