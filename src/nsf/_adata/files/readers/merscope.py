"""MERSCOPE regions, from the instrument or from Vizgen's post-processing tool."""

from pathlib import Path

from anndata import AnnData

from nsf._adata.files.readers import columns, folders, join, wide

_ID = ("EntityID", "cell", "cell_id")
_AXES = ("center_x", "center_y")


def find_counts(folder: Path) -> list[Path]:
    """The cell-by-gene tables."""
    return folders.find(folder, "cell_by_gene", *folders.TEXT)


def read(sample: folders.CountsFile) -> AnnData:
    """Genes and blanks, with the cells' centers in µm."""
    source = sample.need(folders.find(sample.folder, "cell_metadata", *folders.TEXT), "cell_metadata.csv")
    listing, adata = columns.read(source, _ID, _AXES), wide.read(sample.counts, [_ID])
    return join.place(adata, join.matched(adata.obs_names, listing), _AXES, source)
