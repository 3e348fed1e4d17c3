"""Which reader a path needs."""

import os
import warnings
from pathlib import Path

from anndata import AnnData

from nsf._adata.common import options, tables
from nsf._adata.files.readers import (
    cosmx,
    folders,
    formats,
    merscope,
    space_ranger,
    stereo_seq,
    stores,
    visium_hd,
    xenium,
)

_VENDORS = [  # how each finds its counts in a folder, and reads them
    (space_ranger.find_counts, space_ranger.read),
    (visium_hd.find_cell_counts, visium_hd.read_cells),
    (xenium.find_counts, xenium.read),
    (merscope.find_counts, merscope.read),
    (cosmx.find_counts, cosmx.read),
]
_EXPECTED = (
    "Give an .h5ad file, a zarr store, a GEM table of Stereo-seq, or an unpacked folder from Space Ranger "
    "(filtered_feature_bc_matrix.h5 and spatial/, or binned_outputs/), Xenium (cell_feature_matrix.h5 and "
    "cells.parquet), MERSCOPE (cell_by_gene.csv and cell_metadata.csv) or CosMx (*exprMat_file.csv and "
    "*metadata_file.csv)."
)


def read_input(path: Path, *, bin_size: int | None = None, size_argument: str = "--bin-size") -> tables.Data:
    """A saved object, or an instrument's folder. Its file of counts stands for a folder that has several samples."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. {_EXPECTED}")
    if bin_size is not None:
        options.check_whole(size_argument, bin_size, 1, stereo_seq.FARTHEST)
    with warnings.catch_warnings(action="ignore"):  # about repeated gene names and old formats; both are fine
        path = _output_folder(path) if path.is_dir() else path
        if bins := visium_hd.find_bins(path):
            return _read_folder(visium_hd.choose_bins(bins, bin_size, path, size_argument))
        if not _has_counts(path) and (gem := stereo_seq.find(path)):
            return stereo_seq.read(gem, bin_size, size_argument)
        data = _read(path)
    if bin_size is not None and not (isinstance(data, AnnData) and visium_hd.has_bins(data, path, bin_size)):
        raise ValueError(f"{path} is not a Visium HD folder with bins of {bin_size} µm. Leave out {size_argument}.")
    return data


def _read(path: Path) -> tables.Data:
    if stores.is_zarr(path):
        return stores.read_zarr(path)
    if _has_counts(path):
        return _read_folder(path)
    for own in (path, path.parent) if ".mtx" in path.name.lower() else (path,):  # or the folder of its three files
        for find_counts, read in _VENDORS:
            if own in (counts := find_counts(own.parent)):
                return read(folders.CountsFile(own, is_alone=len(folders.by_sample(counts)) == 1))
    if path.is_dir():
        return _read_folder(next(iter(visium_hd.find_cells(path)), path))
    try:
        return stores.read_h5ad(path)
    except ValueError:
        if (what := formats.describe(path)) is None:
            raise
    if _has_counts(path.parent):
        raise ValueError(f"{path} is not a file of counts, but {path.parent} has some. Give that folder.")
    raise ValueError(f"{path} is {what} {_EXPECTED}")


def _output_folder(folder: Path) -> Path:
    """The folder itself, or the only one inside it that has an instrument's output."""
    if _is_output(folder / "outs"):
        return folder / "outs"
    if _is_output(folder) or stores.is_zarr(folder):
        return folder
    inside = [path for path in folders.entries(folder) if _is_output(path) or _is_output(path / "outs")]
    if (sample := folders.only(inside, folder)) is None:
        return folder
    options.tell(f"Reading {sample}, the only output of an instrument in {folder}.")
    return _output_folder(sample)


def _is_output(folder: Path) -> bool:
    finders = (_has_counts, visium_hd.find_bins, visium_hd.find_cells, stereo_seq.find_tables)
    return os.access(folder, os.R_OK | os.X_OK) and any(find(folder) for find in finders)


def _has_counts(folder: Path) -> bool:
    return any(find_counts(folder) for find_counts, _ in _VENDORS)


def _read_folder(folder: Path) -> AnnData:
    found = [(read, folders.by_sample(find_counts(folder))) for find_counts, read in _VENDORS]
    samples = [(read, name, counts) for read, by_name in found for name, counts in by_name.items()]
    if not samples:
        raise FileNotFoundError(f"{folder} has no counts that nsf knows. {_EXPECTED}")
    # A file under the vendor's own name is the instrument's, and the others were derived from it.
    chosen = [sample for sample in samples if not sample[1]] or samples
    names = options.listing(counts.name for *_, counts in samples)
    if len(chosen) > 1:
        raise ValueError(f"{folder} has the counts of several samples: {names}. Give one of these files as the input.")
    read, _, counts = chosen[0]
    if len(samples) > 1:
        options.tell(f"Reading {counts.name}, of {names}. For another, give that file as the input.")
    return read(folders.CountsFile(counts, is_alone=len(samples) == 1))
