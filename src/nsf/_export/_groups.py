"""Each observation's label and domain, for Xenium Explorer and Loupe."""

from functools import partial
from pathlib import Path

import pandas as pd

from nsf._adata.common import frames
from nsf._adata.results import Result, labels
from nsf._core.runtime.arrays import by_code
from nsf._export._files import Files, endings
from nsf._export._ids import IDs
from nsf.pl._palette import by_name


def files(result: Result, ids: IDs) -> Files:
    """Those of the instrument's viewer, or of both if it is not known. A viewer opens one run at a time."""
    groups = {of: labels.read(result, of) for of in labels.present(result)}
    table = pd.DataFrame(
        {of: own.rename_categories(frames.text(own.categories)) for of, own in groups.items()}, ids.names
    )
    sections = zip(endings(result.sections.names), by_code(result.sections.codes), strict=False)
    parts = {ending: table.iloc[rows] for ending, rows in sections if len(rows)}
    if table.index.is_unique:  # the sections may be parts of one run
        parts[""] = table
    found, colors = Files(), {of: by_name(result, of) for of in groups}
    for ending, part in parts.items():
        if part.index.has_duplicates:
            raise ValueError(
                f"One section has the ID {part.index[part.index.duplicated()][0]!r} more than once, so a viewer could "
                "not tell whose label is whose. Fit with a `library_key` that keeps the runs apart, or export each."
            )
        if ids.instrument != "Space Ranger":
            found |= {
                f"xenium_explorer/{of}{ending}.csv": partial(_for_explorer, part[of], colors[of]) for of in groups
            }
        if ids.instrument != "Xenium":
            found[f"loupe/groups{ending}.csv"] = partial(_for_loupe, part, result.key)
    return found


def _for_explorer(groups: pd.Series, colors: dict[str, str], path: Path) -> None:
    pd.DataFrame({"group": groups, "color": groups.map(colors)}).dropna().to_csv(path, index_label="cell_id")


def _for_loupe(table: pd.DataFrame, key: str, path: Path) -> None:
    table.dropna(how="all").rename(columns=lambda of: f"{key}_{of[:-1]}").to_csv(path, index_label="Barcode")
