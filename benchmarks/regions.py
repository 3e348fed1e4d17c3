"""The sections with published regions, which the benchmarks of domains and of their peers share."""

from collections.abc import Iterator
from pathlib import Path

import anndata as ad
import numpy as np
from sklearn.metrics import adjusted_rand_score

SEEDS = range(3)
TISSUES = {  # the file, and its column of regions
    "cortex": ("visium_dlpfc_4sections", "layer"),
    "hypothalamus": ("merfish_hypothalamus", "domain"),
    "osmFISH": ("osmfish_cortex", "domain"),
    "STARmap": ("starmap_2sections", "domain"),
    "breast": ("st_breast_8patients", "label"),
    "bulb": ("st_olfactory_bulb", "layer"),
}
KEPT_OUT = "bulb"  # of every choice of constants
OF_CELLS = ("hypothalamus", "osmFISH", "STARmap")


def sections(folder: Path) -> Iterator[tuple[str, str, ad.AnnData]]:
    """The tissue, the name and the counts of each section, with its regions in `obs["region"]`."""
    for tissue, (file, column) in TISSUES.items():
        adata = ad.read_h5ad(folder / f"{file}.h5ad")
        adata.obs["region"] = adata.obs[column]
        names = adata.obs["section"].to_numpy() if "section" in adata.obs else np.full(adata.n_obs, "")
        for name in np.unique(names[adata.obs["region"].notna()]):
            yield tissue, name, adata[names == name].copy()


def agreement(adata: ad.AnnData, labels: np.ndarray) -> float:
    """The adjusted Rand index with the regions, where they are known."""
    known = adata.obs["region"].notna().to_numpy()
    return adjusted_rand_score(adata.obs["region"][known], np.asarray(labels)[known])
