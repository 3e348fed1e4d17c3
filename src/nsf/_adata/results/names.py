"""The factor table under the user's names. The stored one keeps a row for each fitted factor."""

import numpy as np
import pandas as pd

from nsf._adata.common import frames
from nsf._adata.results import flags
from nsf._core.model.postprocess import normalized

NAME, SET_ASIDE, PARTS = "name", "set_aside", "fitted_as"
NO_MATCH = "no match"
_ANY, _ALL = ("spatial", "grown", "shared"), ("background", SET_ASIDE)
_AVERAGED = ("morans_i", "length_scale", "amplitude", "spatial_share", "stability")


def of(table: pd.DataFrame) -> pd.Index:
    """What each fitted factor is called now."""
    return frames.text(table[NAME]) if NAME in table else table.index


def are_set_aside(table: pd.DataFrame) -> np.ndarray:
    """Which rows are."""
    return np.asarray(table.get(SET_ASIDE, np.zeros(len(table))), bool)


def members(table: pd.DataFrame, without: np.ndarray | bool) -> np.ndarray:
    """Whether each fitted factor has each name, [L, M]. A name needs a part that is not in the mask."""
    codes = pd.factorize(of(table))[0]
    return codes[:, None] == np.unique(codes[~np.broadcast_to(without, len(codes))])


def merged(table: pd.DataFrame, members: np.ndarray, occurrence: dict[str, np.ndarray]) -> pd.DataFrame:
    """A row for each name. What is not summed or averaged by share is that of its largest part."""
    weights, names = normalized(members * (table["share"].to_numpy()[:, None] + 1e-300), 0), of(table)
    parts, is_merged = [table[mask] for mask in members.T], members.sum(0) > 1
    shown = table.iloc[weights.argmax(0)].set_axis(names[weights.argmax(0)]).drop(columns=NAME, errors="ignore")
    shown = shown.assign(share=table["share"].to_numpy() @ members)
    for column in table.columns.intersection(_ANY + _ALL):
        shown[column] = [part[column].any() if column in _ANY else part[column].all() for part in parts]
    for column in table.columns.intersection(_AVERAGED):
        known = normalized(weights * table[[column]].notna().to_numpy(), 0)
        shown[column] = np.where(known.any(0), table[column].fillna(0).to_numpy() @ known, np.nan)
    if "cell_type" in table:
        shown["cell_type"] = shown["cell_type"].where([part["cell_type"].nunique() == 1 for part in parts], NO_MATCH)
    shown = shown.assign(**{name: np.where(is_merged, own, shown[name]) for name, own in occurrence.items()})
    if flags.COLUMNS[0] in table:
        is_shared = shown.get("shared", [False] * len(parts))
        shown = shown.assign(**flags.joined(list(map(flags.of_parts, parts, is_shared))))
    return shown.assign(**{PARTS: [", ".join(part.index) for part in parts]}) if NAME in table else shown
