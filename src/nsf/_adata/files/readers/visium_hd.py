"""What Visium HD adds to a Space Ranger folder: bins of several sizes, and segmented cells."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import options
from nsf._adata.files import text
from nsf._adata.files.readers import folders, join, space_ranger, tenx

_DEFAULT_SIZE = 8  # µm, at which 10x suggests to start


def bin_size(folder: Path) -> int | None:
    """The size in µm, if this is a folder of bins."""
    match = re.fullmatch(r"(?:.*_)?square_(\d+)um", folder.absolute().name)
    return int(match[1]) if match and folder.is_dir() else None


def has_bins(adata: AnnData, path: Path, size: int) -> bool:
    """Whether what was read from a path is in bins of this size, by its barcodes or else by the folders' names."""
    if match := re.match(r"s_(\d+)um_", str(adata.obs_names[0])):
        return int(match[1]) == size
    return size in map(bin_size, [path, *path.absolute().parents[:2]])


def find_cells(folder: Path) -> list[Path]:
    """A run's segmented_outputs."""
    return [path for path in folders.find_folders(folder, "segmented_outputs") if find_cell_counts(path)]


def find_bins(folder: Path) -> list[Path]:
    """The folders of bins in a run's outputs, or in its binned_outputs."""
    places = [folder, *folders.find_folders(folder, "binned_outputs")]
    return [path for place in places for path in folders.entries(place) if bin_size(path)]


def choose_bins(bins: list[Path], size: int | None, folder: Path, argument: str) -> Path:
    """The folder with bins of this size, or of the usual one. Messages name the `argument` that sets it."""
    wanted, sizes = _DEFAULT_SIZE if size is None else size, sorted({bin_size(path) or 0 for path in bins})
    if (chosen := folders.only([path for path in bins if bin_size(path) == wanted], folder)) is None:
        raise ValueError(f"{folder} has no bins of {wanted} µm. Set {argument} to one of {options.listing(sizes)}.")
    if size is None and (others := [other for other in sizes if other != wanted]):
        options.tell(f"Reading the bins of {wanted} µm. {argument} chooses another size: {options.listing(others)}.")
    return chosen


def find_cell_counts(folder: Path) -> list[Path]:
    """The matrices of a segmented_outputs folder."""
    return tenx.find(folder, "filtered_feature_cell_matrix") + tenx.find(folder, "raw_feature_cell_matrix")


def read_cells(sample: folders.CountsFile) -> AnnData:
    """Segmented cells at the centroids of their outlines, in the pixels of the full image."""
    from shapely.geometry import shape

    outlines = folders.find(sample.folder, "cell_segmentations", "geojson")
    source = sample.need([path for path in outlines if "annotated" not in path.name], "cell_segmentations.geojson")
    with folders.reading(source, "Space Ranger's outlines of cells"):
        cells = json.loads(text.content(source))["features"]
        barcodes = [f"cellid_{int(cell['properties']['cell_id']):09}-1" for cell in cells]
        shapes = [shape(cell["geometry"]) for cell in cells]
        positions = pd.DataFrame([each.centroid.coords[0] for each in shapes], barcodes, space_ranger.AXES)
    adata = space_ranger.read_genes(sample)
    (run,) = adata.uns["spatial"].values()
    if "scalefactors" in run:  # Space Ranger gives cells no diameter, without which squidpy draws no image
        diameter = 2 * np.sqrt(np.median([each.area for each in shapes]) / np.pi)
        run["scalefactors"].setdefault("spot_diameter_fullres", float(diameter))
    # Cells without counts keep their outline, so extra outlines are no fault.
    return join.place(adata, positions[positions.index.isin(adata.obs_names)], space_ranger.AXES, source)
