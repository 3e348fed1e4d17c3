"""Xenium output folders."""

import json
from pathlib import Path

from anndata import AnnData

from nsf._adata.files import text
from nsf._adata.files.readers import columns, folders, join, pictures, tenx

PIXEL_SIZE = 0.2125  # µm, in the morphology image

_AXES = ("x_centroid", "y_centroid")


def find_counts(folder: Path) -> list[Path]:
    """The cell-feature matrices."""
    return tenx.find(folder, "cell_feature_matrix") or (tenx.find_loose(folder) if _find_cells(folder) else [])


def read(sample: folders.CountsFile) -> AnnData:
    """Features of every type, with the cells' centroids in µm."""
    source = sample.need(_find_cells(sample.folder), "cells.parquet or cells.csv.gz")
    listing, (adata, _) = columns.read(source, ["cell_id"], _AXES), tenx.read(sample.counts)
    adata = join.place(adata, join.matched(adata.obs_names, listing), _AXES, source)
    adata.obs["cell_id"] = adata.obs_names  # for Xenium Explorer, whatever becomes of the names
    adata.uns["xenium"] = {"pixel_size": PIXEL_SIZE}
    if (manifest := sample.folder / "experiment.xenium").is_file():
        with pictures.optional(manifest, "a JSON file"):
            adata.uns["xenium"]["pixel_size"] = float(json.loads(text.content(manifest)).get("pixel_size", PIXEL_SIZE))
    return adata


def _find_cells(folder: Path) -> list[Path]:
    return folders.find(folder, "cells", "parquet", *folders.TEXT)
