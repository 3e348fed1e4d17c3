"""The default fit beside the clustering that it replaces, and what compilation adds to the first fit.

    python benchmarks/speed.py DATA_FOLDER

The clustering is scanpy's normalization, 50 components, neighbors and Leiden. It needs igraph and, with scanpy 1.11,
pynndescent 0.5. The two run by turns in one process, after each has compiled its loops. Run nothing else meanwhile.
"""

import argparse
import os
import tempfile
from pathlib import Path
from unittest import mock

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from common import hardware, show
from performance import isolated
from scale import timed

import nsf

TISSUES = ("visium_dlpfc", "xenium_brain", "slideseq_ovary", "xenium_pancreas")
PARTS = ("clustering", "compilation")
MANY_CELLS = 50_000  # from here on, approximate neighbors are quicker than exact ones


def fit(adata: ad.AnnData) -> None:
    """The bare call."""
    nsf.tl.nsfh(adata, progress=False)


def cluster(adata: ad.AnnData) -> None:
    """With the quickest of scanpy's usual settings. No file has over 2,000 genes, so none are chosen."""
    import scanpy as sc

    sc.settings.n_jobs = -1
    adata.X = sp.csr_matrix(adata.X, dtype=np.float32)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.pca(adata, n_comps=50)
    sc.pp.neighbors(adata, transformer="sklearn" if adata.n_obs < MANY_CELLS else "pynndescent")
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)


def race(path: Path, n_turns: int) -> dict:
    """The medians of the turns."""
    adata = ad.read_h5ad(path)
    for work in (fit, cluster):
        timed(work, adata[: MANY_CELLS if adata.n_obs > MANY_CELLS else 1000].copy())
    seconds = np.array([[timed(work, adata.copy()) for work in (fit, cluster)] for _ in range(n_turns)])
    ours, theirs = np.median(seconds, 0)
    return {"data": path.stem, "nsf": ours, "Leiden": theirs, "ratio": round(np.median(np.divide(*seconds.T)), 2)}


def first_fit(path: Path) -> dict:
    """Of a process."""
    return {"seconds": timed(fit, ad.read_h5ad(path))}


def compilation(path: Path) -> dict:
    """With an empty cache, and then with what that has left there."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        empty, full = (isolated(first_fit, path)["seconds"] for _ in range(2))
    return {"data": path.stem, "empty cache": empty, "full cache": full, "added": empty - full}


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help=f"the folder with {', '.join(TISSUES)} as .h5ad files")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    paths = [options.data / f"{name}.h5ad" for name in TISSUES]
    print(hardware())
    if "clustering" in options.parts:
        show("Seconds", pd.DataFrame(isolated(race, path, options.turns) for path in paths))
    if "compilation" in options.parts:
        show("The first fit", pd.DataFrame(map(compilation, paths[::3])))


if __name__ == "__main__":
    main()
