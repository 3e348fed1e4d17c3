"""Xenium output folders."""

from pathlib import Path

from anndata import AnnData

from nsf._adata.files.readers import columns, folders, join, tenx

_AXES = ("x_centroid", "y_centroid")


def find_counts(folder: Path) -> list[Path]:
    """The cell-feature matrices."""
    return tenx.find(folder, "cell_feature_matrix") or (tenx.find_loose(folder) if _find_cells(folder) else [])


def read(sample: folders.CountsFile) -> AnnData:
    """Features of every type, with the cells' centroids in µm."""
    source = sample.need(_find_cells(sample.folder), "cells.parquet or cells.csv.gz")
    listing, (adata, _) = columns.read(source, ["cell_id"], _AXES), tenx.read(sample.counts)
    return join.place(adata, join.matched(adata.obs_names, listing), _AXES, source)


def _find_cells(folder: Path) -> list[Path]:
    return folders.find(folder, "cells", "parquet", *folders.TEXT)
