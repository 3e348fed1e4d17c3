"""Xenium output folders."""

from pathlib import Path

from anndata import AnnData

from nsf._adata.files.readers import columns, folders, join, tenx

_AXES = ("x_centroid", "y_centroid")


def find_counts(folder: Path) -> list[Path]:
    """The cell-feature matrices."""
    return tenx.find(folder, "cell_feature_matrix") or (tenx.find_loose(folder) if _find_cells(folder) else [])


def read(sample: folders.Sample) -> AnnData:
    """Features of every type, with the cells' centroids in µm."""
    source = sample.need(_find_cells(sample.folder), "cells.parquet or cells.csv.gz")
    cells = columns.read(source, [["cell_id"]], _AXES).set_index("cell_id")
    return join.place(tenx.read(sample.counts)[0], cells, _AXES, source)


def _find_cells(folder: Path) -> list[Path]:
    return folders.find(folder, "cells", "parquet", *folders.TEXT)
