"""CosMx flat files, in the legacy format or as AtoMx exports them."""

from pathlib import Path

import pandas as pd
from anndata import AnnData

from nsf._adata.files.readers import columns, folders, join, wide

_IDS = (["fov"], ["cell_ID"])
_AXES = ("CenterX_global_px", "CenterY_global_px")
_NOT_FEATURES = ("cell", "cell_id", "slide", "slide_ID", "slide_ID_numeric")


def find_counts(folder: Path) -> list[Path]:
    """The expression matrices."""
    return folders.find(folder, "exprMat_file", *folders.TEXT)


def read(sample: folders.CountsFile) -> AnnData:
    """Genes and control probes, with the cells' centers in the pixels of the whole slide."""
    source = sample.need(folders.find(sample.folder, "metadata_file", *folders.TEXT), "*metadata_file.csv")
    cells = columns.read(source, ["cell_ID"], _AXES, within=["fov"]).table
    cells.index = _names(cells)
    adata = wide.read(sample.counts, _IDS, not_features=_NOT_FEATURES)
    adata.obs = pd.DataFrame(index=_names(adata.obs))
    # Cell 0 gathers the transcripts of a field of view that are in no cell.
    if (is_background := adata.obs_names.str.startswith("0_")).any():
        adata = adata[~is_background].copy()
    return join.place(adata, cells[~cells.index.str.startswith("0_")], _AXES, source)


def _names(table: pd.DataFrame) -> pd.Index:
    """The cell's number and its field of view, as in squidpy. AtoMx may spell the number as c_slide_fov_cell."""
    pairs = zip(table["cell_ID"], table["fov"], strict=True)
    return pd.Index([f"{cell.rpartition('_')[2]}_{fov}" for cell, fov in pairs])
