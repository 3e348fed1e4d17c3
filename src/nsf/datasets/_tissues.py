import hashlib
from collections.abc import Sequence

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import options
from nsf._adata.files.readers import read_input
from nsf.datasets import _files

_DLPFC_COUNTS = "https://spatial-dlpfc.s3.us-east-2.amazonaws.com/h5"
_DLPFC_SPOTS = (
    "https://raw.githubusercontent.com/LieberInstitute/HumanPilot/044446d6bd8fc154aa74f7be62ec67effb1ec376/10X"
)
_DLPFC_LAYERS = "md5:f11febc4e8989f2634a4b82b83a29f6c"
_DLPFC_SECTIONS = {  # the checksums of the counts and of the positions
    "151673": ("md5:0ba89021d9c9fa03eed3b814e6c99a16", "md5:ebdbef1acb06109f9137821c6ebc45ba"),
    "151674": ("md5:779c5e1414268a6fb1037cc3587cd3e1", "md5:1884dcb3bc2ae6409e8d5b3f64021dcb"),
    "151675": ("md5:2e08d7777b104538a8ecbbe939a858af", "md5:da015973f283401695be820a084ad375"),
    "151676": ("md5:9419abdf5f81bbcade16946e9fb8ca0f", "md5:8c44f3f6a470ae162a2fe872005bc68d"),
}

_XENIUM = (
    "https://raw.githubusercontent.com/drighelli/SpatialExperiment/"
    "3f497acdd98cedbb7e712b59f56bc8fbf9eacfd7/inst/extdata/10xXenium"
)
_XENIUM_CONTENT = "f2467465cb11d568e95c146d80b45c0c43387e4281a7e9ab0128ecfb85eaeecf"  # by `_digest`
_XENIUM_MIN_COUNTS = 10  # of a cell: fewer say next to nothing of its type


def visium_dlpfc(sections: str | Sequence[str] = "151673") -> AnnData:
    """Load Visium sections of the human dorsolateral prefrontal cortex, from Maynard et al. (2021).

    The study's own files, 11 to 16 MB for a section, are downloaded once and verified by their checksums. They stay in
    the user's cache, which is `pooch.os_cache("nsf")`.

    If the environment variable `NSF_DATA` names a folder, nothing is downloaded. Section 151673 alone is then read from
    `visium_dlpfc.h5ad` there, and any other choice from `visium_dlpfc_4sections.h5ad`.

    Parameters
    ----------
    sections
        One or more of `"151673"`, `"151674"`, `"151675"` and `"151676"`. They are from one donor, and not aligned.

    Returns
    -------
    Raw counts, with `obsm["spatial"]` in pixels, `obs["section"]`, and `obs["layer"]` as the study's authors annotated
    it, which a few spots lack. There is no image.

    Examples
    --------
    >>> adata = nsf.datasets.visium_dlpfc()  # doctest: +SKIP
    """
    names = list(dict.fromkeys(map(str, np.ravel(sections))))
    if not names or not set(names) <= set(_DLPFC_SECTIONS):
        raise ValueError(f"sections={sections!r} is not available. Choose from {options.listing(_DLPFC_SECTIONS)}.")
    if path := _files.local("visium_dlpfc.h5ad" if names == ["151673"] else "visium_dlpfc_4sections.h5ad"):
        saved = ad.read_h5ad(path)
        parts = [saved[saved.obs["section"] == name] for name in names]
    else:
        parts = [_download_section(name) for name in names]
    adata = ad.concat(parts, label="section", keys=names, index_unique="_", merge="same")
    adata.obs_names = adata.obs_names.str.replace(r"^\d+_", "", regex=True)  # a local file has the section in front
    adata.obs = adata.obs[["section", "layer"]].astype("category")
    adata.var = adata.var[["gene_ids"]]
    return adata


def _download_section(name: str) -> AnnData:
    (of_counts, of_positions), matrix = _DLPFC_SECTIONS[name], "filtered_feature_bc_matrix.h5"
    counts = _files.download(f"{_DLPFC_COUNTS}/{name}_{matrix}", of_counts, f"dlpfc/{name}/{matrix}")
    positions = "tissue_positions_list.txt"
    _files.download(f"{_DLPFC_SPOTS}/{name}/{positions}", of_positions, f"dlpfc/{name}/{positions}")
    layers = _files.download(f"{_DLPFC_SPOTS}/barcode_level_layer_map.tsv", _DLPFC_LAYERS, "dlpfc/layers.tsv")

    adata: AnnData = read_input(counts)
    adata.var_names_make_unique()
    table = pd.read_csv(layers, sep="\t", names=["barcode", "section", "layer"], index_col="barcode", dtype=str)
    layer = table.loc[table["section"] == name, "layer"].str.replace(r"^L(?=\d)", "Layer", regex=True)
    adata.obs["layer"] = layer.reindex(adata.obs_names)
    return adata


def xenium_brain() -> AnnData:
    """Load single cells of the mouse cortex and hippocampus: a public Xenium data set from 10x Genomics.

    They are downloaded once into the cache of :func:`visium_dlpfc`, from the copy in the repository
    drighelli/SpatialExperiment. A checksum verifies the genes, the counts and the positions.
    In `NSF_DATA` the file is `xenium_brain.h5ad`.

    Returns
    -------
    Raw counts of 248 genes in the 36,419 cells that have at least 10, with `obsm["spatial"]` in µm.

    Examples
    --------
    >>> adata = nsf.datasets.xenium_brain()  # doctest: +SKIP
    """
    if path := _files.local("xenium_brain.h5ad"):
        return _bare(ad.read_h5ad(path))
    names = "cell_feature_matrix.h5", "cells.csv.gz"
    paths = [_files.download(f"{_XENIUM}/{name}", None, f"xenium_brain/github/{name}") for name in names]
    try:
        adata: AnnData = read_input(paths[0])
        adata = adata[:, adata.var["feature_types"] == "Gene Expression"]
        adata = _bare(adata[np.ravel(adata.X.sum(axis=1)) >= _XENIUM_MIN_COUNTS])
        if _digest(adata) != _XENIUM_CONTENT:
            raise ValueError("Their content has another checksum.")
    except ValueError as error:
        for path in paths:  # or the cache would give them again
            path.unlink()
        raise OSError(f"{_XENIUM} did not give the expected files. {error}") from error
    return adata


def _bare(adata: AnnData) -> AnnData:
    """Only what both a download and a local file have."""
    return AnnData(
        adata.X.copy(), adata.obs[[]], adata.var[["gene_ids"]].copy(), obsm={"spatial": np.array(adata.obsm["spatial"])}
    )


def _digest(adata: AnnData) -> str:
    """SHA-256 of the genes, the counts, and the positions in whole µm, so that no parser's last digit matters."""
    digest = hashlib.sha256("\n".join(adata.var_names).encode())
    for values in (adata.X.toarray(), np.floor(adata.obsm["spatial"])):
        digest.update(values.astype("<i4").tobytes())
    return digest.hexdigest()
