"""What a file is that nsf does not read, and the way to one that it does."""

import re
from contextlib import suppress
from pathlib import Path

import h5py

from nsf._adata.files import text

_ARCHIVE = "an archive, or packed with something other than gzip. Unpack it."
_BY_START = {
    rb"\Z": "empty. Copy or download it again.",
    rb"PK\x03\x04|.{257}ustar|BZh\d|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!": _ARCHIVE,
    rb"RD[XA]\d\n|[XA]\n\0\0\0": "an object saved by R. Convert it there, with anndataR or zellkonverter.",
    rb"PAR1": "a Parquet table, such as one of cells or transcripts, which is no matrix of counts.",
    rb"%%MatrixMarket": "a Matrix Market file with no positions beside it. Copy them there, such as cells.csv.",
    rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]": "an image.",
    rb"\s*(?i:<!doctype html|<html)": "a web page, as a failed download leaves one. Download the data again.",
    rb"version https://git-lfs": "a pointer of Git LFS. Fetch the data with git lfs pull.",
    rb"\x80[\x02-\x05]": "a Python pickle. Convert it: load it, and save the AnnData with write_h5ad.",
}
_BY_GROUP = {
    "geneExp|cellBin": "a GEF file of Stereo-seq. Convert it to a GEM table, with saw convert gef2gem or geftools.",
    "row_attrs": "a loom file. Convert it with anndata.io.read_loom, and put the coordinates in obsm['spatial'].",
    "assays": "an h5Seurat file. Convert it in R, with SeuratDisk::Convert.",
    "mod": "a MuData file. Convert it: save the modality with the counts as an .h5ad file.",
    "barcode_idx": "a table of molecules from Space Ranger, and no matrix of counts.",
    "matrix/barcodes": "a 10x matrix under a name that nsf does not know. End its name in "
    "filtered_feature_bc_matrix.h5 (Visium) or cell_feature_matrix.h5 (Xenium), and put the positions beside it.",
}


def describe(path: Path) -> str | None:
    """The end of a sentence that starts with "It is". None for what may be a damaged .h5ad file."""
    with text.unpacked(path) as stream:
        start = stream.read(512)
    if start.startswith(b"\x89HDF"):
        with suppress(OSError), text.seekable(path) as plain, h5py.File(plain, "r") as file:
            known = (what for names, what in _BY_GROUP.items() if any(name in file for name in names.split("|")))
            return None if "obs" in file and "mod" not in file else next(known, "an HDF5 file, but no AnnData.")
        return None
    for pattern, what in _BY_START.items():
        if re.match(pattern, start, re.DOTALL):
            return what
    if path.suffix.lower() == ".cloupe":
        return "a file of Loupe Browser, which only that can open."
    if ".h5ad" in path.name.lower():
        return None
    kind = "in a format that nsf does not know" if b"\0" in start else "text, but no table that nsf knows"
    return f"{kind}. Convert it to an AnnData with the coordinates in obsm['spatial']."
