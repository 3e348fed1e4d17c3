"""Visium folders from Space Ranger, into the slots that `squidpy.read.visium` fills."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.files import text
from nsf._adata.files.readers import columns, folders, join, numbers, tenx

AXES = ("pxl_col_in_fullres", "pxl_row_in_fullres")

_COLUMNS = ("barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres")


def find_counts(folder: Path) -> list[Path]:
    """The matrices, the filtered ones first."""
    named = tenx.find(folder, "filtered_feature_bc_matrix") + tenx.find(folder, "raw_feature_bc_matrix")
    return named or (tenx.find_loose(folder) if _find_positions(folder) else [])


def read(sample: folders.Sample) -> AnnData:
    """The genes' counts in the spots on the tissue."""
    expected = "spatial/tissue_positions.csv, tissue_positions_list.csv or tissue_positions.parquet"
    source = sample.need(_find_positions(sample.folder), expected)
    positions = _read_positions(source).set_index("barcode")
    adata = join.place(read_genes(sample), positions, AXES, source, unit="spots")
    if re.search(r"(?<![a-z])filtered.(feature|matrix)", sample.counts.name.lower()) or "in_tissue" not in adata.obs:
        return adata
    is_on_tissue = pd.to_numeric(adata.obs["in_tissue"].to_numpy(), errors="coerce") != 0
    if not is_on_tissue.any():
        raise ValueError(
            f"{source} has no spot with in_tissue 1. Mark the tissue in Loupe, and run Space Ranger again."
        )
    return join.keep(adata, is_on_tissue, "spots", "are off the tissue (in_tissue is 0)")


def read_genes(sample: folders.Sample) -> AnnData:
    """The matrix without its other features, and whichever images and scale factors there are."""
    adata, run = tenx.read(sample.counts)
    if "feature_types" in adata.var and not (is_gene := adata.var["feature_types"] == "Gene Expression").all():
        kinds = options.listing(adata.var["feature_types"][~is_gene].unique())
        if not is_gene.any():
            raise ValueError(f"{sample.counts} has only {kinds}. Give a matrix with 'Gene Expression' features.")
        options.tell(f"Left out {(~is_gene).sum():,} features that are not genes: {kinds}.")
        adata = adata[:, is_gene].copy()
    library = [*np.ravel(run.get("library_ids", [])), sample.name or _run_name(sample.folder)][0]
    metadata = {key: frames.decoded(run[key]) for key in ("chemistry_description", "software_version") if key in run}
    adata.uns["spatial"] = {frames.as_text(library): {"metadata": metadata, **_read_pictures(sample)}}
    return adata


def _find_spatial(folder: Path, stem: str, *extensions: str) -> list[Path]:
    places = [*folders.find_folders(folder, "spatial"), folder]
    return [path for place in places for path in folders.find(place, stem, *extensions)]


def _find_positions(folder: Path) -> list[Path]:
    return _find_spatial(folder, "tissue_positions", *folders.TEXT, "parquet")


def _read_positions(path: Path) -> pd.DataFrame:
    if ".parquet" in path.name.lower():
        return columns.read(path, [["barcode"]], AXES)
    if (table := text.table(path, _is_header, is_data=lambda row: _barcode_place(row) is not None)) is None:
        raise ValueError(f"{path} has no rows with {', '.join(_COLUMNS)}. Use the file that Space Ranger wrote.")
    if any(table.names):
        first = table.names[:1] if text.find_column(_COLUMNS, table.names[0]) is None else []
        places = columns.locate(table, [["barcode", "barcodes", *first], *([name] for name in _COLUMNS[1:])])
    else:
        places = dict(enumerate(_COLUMNS, _barcode_place(table.sample()[0]) or 0))
    if list(places) == [0, 1, 2, 3, 5, 4]:  # scanpy and squidpy have these two names the other way round
        options.tell(f"{path} names the pixel column before the row. As in squidpy, its last field is taken as x.")
        places = dict(enumerate(_COLUMNS))
    return columns.from_text(table, places, 1, is_whole=True)


def _is_header(row: list[str]) -> bool:
    return all(text.find_column(row, name) is not None for name in _COLUMNS[1:])


def _barcode_place(row: list[str]) -> int | None:
    """Where the six fields of a spot start in a row, which may have a row number before them."""
    is_number = [numbers.is_number(field) for field in row]
    start = 1 if len(row) > len(_COLUMNS) and is_number[:2] == [True, False] else 0
    return start if len(row) >= len(_COLUMNS) and all(is_number[start + 2 : start + 4]) and row[start] else None


def _read_pictures(sample: folders.Sample) -> dict[str, Any]:
    # The bins of Visium HD only link to the run's images, and links get lost in copying.
    outer = sample.folder.resolve().parent
    places = [sample.folder, *([outer.parent] if outer.name.endswith("binned_outputs") else [])]
    pictures: dict[str, Any] = {"images": {}}
    for size in ("hires", "lowres"):
        found = (path for folder in places for path in _find_spatial(folder, f"tissue_{size}_image", "png", "jpg"))
        if (image := _if_readable(sample.pick(found), _read_image)) is not None:
            pictures["images"][size] = image
    path = sample.pick(_find_spatial(sample.folder, "scalefactors_json", "json"))
    if (factors := _if_readable(path, _read_scale_factors)) is not None:
        pictures["scalefactors"] = factors
    return pictures


def _if_readable(path: Path | None, read: Callable[[Path], Any]) -> Any:
    try:
        return None if path is None else read(path)
    except ValueError as error:
        options.tell(f"{error} The fit does not need it.")
        return None


def _read_image(path: Path) -> np.ndarray:
    from PIL import Image

    with folders.reading(path, "an image"), text.unpacked(path) as stream:
        return np.asarray(Image.open(stream))


def _read_scale_factors(path: Path) -> dict[str, Any]:
    with folders.reading(path, "a JSON file"), text.unpacked(path) as stream:
        return {name: value for name, value in json.load(stream).items() if value is not None}


def _run_name(folder: Path) -> str:
    folder = folder.resolve()
    return (folder.parent if folder.name == "outs" else folder).name or "library"
