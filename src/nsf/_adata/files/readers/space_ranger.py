"""Visium folders from Space Ranger, into the slots that `squidpy.read.visium` fills."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.files import delimited
from nsf._adata.files.readers import capture_areas, columns, folders, join, pictures, tenx

AXES = ("pxl_col_in_fullres", "pxl_row_in_fullres")

_COLUMNS = ("barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres")


def find_counts(folder: Path) -> list[Path]:
    """The matrices, the filtered ones first."""
    named = tenx.find(folder, "filtered_feature_bc_matrix") + tenx.find(folder, "raw_feature_bc_matrix")
    return named or (tenx.find_loose(folder) if _find_positions(folder) else [])


def read(sample: folders.CountsFile) -> AnnData:
    """The genes' counts in the spots on the tissue."""
    expected = "spatial/tissue_positions.csv, tissue_positions_list.csv or tissue_positions.parquet"
    source = sample.need(_find_positions(sample.folder), expected)
    listing, adata = _read_positions(source), read_genes(sample)
    adata = join.place(adata, join.matched(adata.obs_names, listing), AXES, source, unit="spots")
    if not re.search(r"(?<![a-z])filtered.(feature|matrix)", sample.counts.name.lower()) and "in_tissue" in adata.obs:
        adata = _on_tissue(adata, source)
    capture_areas.separate(adata, sample)
    return adata


def _on_tissue(adata: AnnData, source: Path) -> AnnData:
    flags = pd.to_numeric(adata.obs["in_tissue"].to_numpy(), errors="coerce")
    if not (flags > 0).any():
        raise ValueError(
            f"{source} has no spot with in_tissue 1. Mark the tissue in Loupe, and run Space Ranger again."
        )
    return join.keep(adata, flags != 0, "spots", "are off the tissue (in_tissue is 0)")


def read_genes(sample: folders.CountsFile) -> AnnData:
    """The matrix without its other features, and whichever images and scale factors there are."""
    adata, run = tenx.read(sample.counts)
    if "feature_types" in adata.var and not (is_gene := adata.var["feature_types"] == "Gene Expression").all():
        kinds = options.listing(adata.var["feature_types"][~is_gene].unique())
        if not is_gene.any():
            raise ValueError(f"{sample.counts} has only {kinds}. Give a matrix with 'Gene Expression' features.")
        options.tell(f"Left out {(~is_gene).sum():,} features that are not genes: {kinds}.")
        adata = adata[:, is_gene].copy()
    outer = folder.parent if (folder := sample.folder.resolve()).name == "outs" else folder
    library = [*np.ravel(run.get("library_ids", [])), sample.name or outer.name or "library"][0]
    metadata = {key: frames.decoded(run[key]) for key in ("chemistry_description", "software_version") if key in run}
    adata.uns["spatial"] = {frames.as_text(library): {"metadata": metadata, **pictures.read(sample)}}
    return adata


def _find_positions(folder: Path) -> list[Path]:
    return folders.find_spatial(folder, "tissue_positions", *folders.TEXT, "parquet")


def _read_positions(path: Path) -> join.Listing:
    if columns.is_parquet(path):
        return columns.read(path, ["barcode"], AXES)
    if (table := delimited.find(path, _is_header, is_data=lambda row: _barcode_place(row) is not None)) is None:
        raise ValueError(f"{path} has no rows with {', '.join(_COLUMNS)}. Use the file that Space Ranger wrote.")
    if any(table.names):
        places = columns.locate(table.names, [[name] for name in _COLUMNS[1:]], path)
    else:
        places = dict(enumerate(_COLUMNS[1:], 1 + (_barcode_place(table.sample[0]) or 0)))
    if list(np.diff(list(places))) == [1, 1, 2, -1]:  # scanpy and squidpy have these two names the other way round
        options.tell(f"{path} names the pixel column before the row. As in squidpy, its last field is taken as x.")
        places = dict(enumerate(_COLUMNS[1:], min(places)))
    before = table.names[: min(places)][-1:]  # the barcodes come just before, whatever they are called
    ids = columns.locate_ids(table, ["barcode", "barcodes", *filter(None, before)], places)
    return columns.from_text(table, ids, places, is_whole=True)


def _is_header(row: list[str]) -> bool:
    return all(delimited.find_column(row, name) is not None for name in _COLUMNS[1:])


def _barcode_place(row: list[str]) -> int | None:
    """Where the six fields of a spot start in a row, which may have row numbers before them."""
    is_number = [delimited.is_number(field) for field in row]
    start = next((place for place in range(len(row) - len(_COLUMNS) + 1) if row[place] and not is_number[place]), 0)
    return start if len(row) >= len(_COLUMNS) and all(is_number[start + 2 : start + 4]) and row[start] else None
