import os
from pathlib import Path

from anndata import AnnData

from nsf._adata.common import tables
from nsf._adata.files.readers import read_input
from nsf._adata.inputs import centroids, pieces


def read(path: str | os.PathLike[str], *, bin_size: int | None = None, table_key: str | None = None) -> AnnData:
    """Open what `nsf fit` opens: Visium, Visium HD, Xenium, MERSCOPE, CosMx or Stereo-seq, or a saved object.

    Counts and positions are matched by ID. :doc:`/files` says what is read and what is left out.

    Parameters
    ----------
    path
        An instrument's folder or, if that has several samples, one file of counts; a GEM table; an .h5ad file; or a
        zarr store.
    bin_size
        Which bins of Visium HD, in µm; by default 8. For Stereo-seq, the side of a bin in the chip's spots: by default
        50, unless the table has cells or bins of its own.
    table_key
        The table of a SpatialData store; needed only if it has several.

    Returns
    -------
    Raw counts with `obsm["spatial"]`, and Space Ranger's images in `uns["spatial"]`. Without an image,
    `squidpy.pl.spatial_scatter` needs `shape=None`. A saved AnnData comes as it is, and a SpatialData's table gets the
    centroids of its elements if it has no coordinates.

    Examples
    --------
    >>> adata = nsf.read("visium_hd/outs", bin_size=16)  # doctest: +SKIP
    """
    data = read_input(Path(path).expanduser(), bin_size=bin_size, size_argument="bin_size")
    adata = tables.table(data, table_key)
    if centroids.apply(data, adata, "spatial"):
        regions = pieces.groups(adata, adata.uns["spatialdata_attrs"]["region_key"], "region_key")
        coords = centroids.read(data, adata, "spatial", regions, required=True)
        assert coords is not None
        centroids.write(adata, "spatial", coords)
    return adata
