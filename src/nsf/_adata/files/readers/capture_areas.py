"""What `spaceranger aggr` has joined: capture areas that only the barcodes' suffixes tell apart."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.files import delimited
from nsf._adata.files.readers import columns, folders, pictures

COLUMN = "library_id"  # of obs, as in squidpy

_MARK = "barcode_suffix"  # in each area's metadata
_PATHS = ("molecule_h5", "cloupe_file", "spatial_folder")


def separate(adata: AnnData, sample: folders.CountsFile) -> None:
    """If there are several, name each spot's area in obs, and give each its own pictures."""
    source = sample.pick(folders.find(sample.folder, "aggregation", *folders.TEXT))
    if source is None and all(name.endswith("-1") for name in adata.obs_names.to_numpy()):
        return
    suffixes = adata.obs_names.str.extract(r"-(\d{1,4})$", expand=False)
    grid = adata.obs.filter(["array_row", "array_col"])
    if suffixes.hasnans or not (source or (suffixes.nunique() > 1 and grid.duplicated().any())):
        return
    codes, numbers = pd.factorize(suffixes.astype(int), sort=True)
    areas = _areas(source, numbers)
    for name, values in areas.items():
        column = COLUMN if name == COLUMN else frames.free_name(str(name), adata.obs.columns)
        is_text = values.dtype.kind not in "biuf"
        adata.obs[column] = (pd.Categorical(values, values.dropna().unique()) if is_text else values.to_numpy())[codes]
    (run,) = adata.uns["spatial"].values()
    adata.uns["spatial"] = {
        name: {"metadata": run["metadata"] | {_MARK: number}, **_pictures(sample, name)}
        for number, name in areas[COLUMN].items()
    }
    if len(areas) > 1:
        options.tell(
            f"{sample.counts} joins {len(areas)} capture areas: {options.listing(areas[COLUMN], 5)}. As sections, they "
            f"need library_key={COLUMN!r}, which is the default of nsf fit for them."
        )


def are_several(adata: AnnData) -> bool:
    """Whether `separate` has found several."""
    libraries = adata.uns.get("spatial")
    areas = libraries.values() if isinstance(libraries, dict) and COLUMN in adata.obs else ()
    return sum(isinstance(area, dict) and _MARK in area.get("metadata", ()) for area in areas) > 1


def _areas(source: Path | None, numbers: pd.Index) -> pd.DataFrame:
    """By suffix, which is the number of its row in aggregation.csv: its name, and what the user has added there."""
    unnamed = pd.DataFrame({COLUMN: numbers.astype(str)}, numbers, dtype=object)
    if source is None:
        return unnamed
    if (table := delimited.find(source, lambda row: delimited.find_column(row, COLUMN) is not None)) is not None:
        # Space Ranger skips comments, so they have no suffix.
        rows = pd.DataFrame([dict(enumerate(row)) for row in table.sample if not row[0].startswith("#")], dtype=object)
        rows = rows.reindex(columns=range(len(table.names))).astype(object).set_axis(range(1, len(rows) + 1))
        own, mark = delimited.find_column(table.names, COLUMN), table.decimal_mark(is_whole=False)
        areas = pd.DataFrame({COLUMN: rows[own].fillna("")})
        for place, name in enumerate(table.names):
            if place != own and name not in ("", *_PATHS):
                areas[name] = columns.typed(rows[place], mark)
        if numbers.isin(areas.index).all() and areas[COLUMN].is_unique and areas[COLUMN].str.fullmatch("[^/]+").all():
            return areas.loc[numbers]
    options.tell(f"{source} lacks a usable {COLUMN} for some capture area, so they go by their barcodes' suffixes.")
    return unnamed


def _pictures(sample: folders.CountsFile, name: str) -> dict[str, object]:
    """They lie in spatial/<name>/."""
    own = [path for path in folders.entries(sample.folder / "spatial") if path.name == name]
    return pictures.read(replace(sample, counts=own[0] / sample.counts.name)) if own else {"images": {}}
