"""Whether tl.extend agrees with a fit, and whether tl.spatial_genes finds the genes that have a pattern.

    python benchmarks/genes.py DATA_FOLDER

The folder holds the sections as .h5ad files with raw counts. Figures are medians of three seeds. Times are CPU seconds.
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from common import hardware, show
from sklearn.metrics import roc_auc_score

import nsf
from nsf._core.model.postprocess import match

SECTIONS = ("visium_dlpfc", "merfish_hypothalamus", "xenium_brain", "st_olfactory_bulb", "slideseq_hippocampus_crop")
OTHERS = ("osmfish_cortex", "slideseq_ovary", "authors_quilt", "authors_ggblocks")
PARTS = ("extend", "shuffled", "simulations", "scale")
HELD_OUT, ENOUGH_COUNTS, RETURNING = 0.1, 500, 0.9


def read(path: Path) -> ad.AnnData:
    """Only the counts, the genes' names and the coordinates."""
    adata = ad.read_h5ad(path)
    counts = sp.csr_matrix(adata.layers.get("counts", adata.X), dtype=np.float32)
    return ad.AnnData(counts, var=adata.var[[]], obsm={"spatial": np.asarray(adata.obsm["spatial"])})


def fitted(adata: ad.AnnData, seed: int, **options: object) -> ad.AnnData:
    """A copy with the default fit."""
    return nsf.tl.nsfh(adata, "auto", rng=seed, progress=False, copy=True, **options)


def seconds(tool: Callable[[ad.AnnData], object], adata: ad.AnnData) -> float:
    """Of one call."""
    began = time.process_time()
    tool(adata)
    return time.process_time() - began


def medians(function: Callable[..., dict], *arguments: object) -> dict:
    """Over three seeds."""
    middle = pd.DataFrame(function(*arguments, seed) for seed in range(3)).median().round(4)
    return {name: int(value) if value.is_integer() else value for name, value in middle.items()}


def correlation(left: np.ndarray, right: np.ndarray) -> float:
    """Over all entries."""
    return np.corrcoef(left.ravel(), right.ravel())[0, 1] if left.size > 2 and left.std() and right.std() else np.nan


def held_out(adata: ad.AnnData, seed: int) -> dict:
    """A tenth of a fit's genes is left out of a second fit, which is then extended.

    The two fits need not have the same factors. That limits r, as the genes that are in both show.
    """
    whole = fitted(adata, seed)
    in_whole = whole.varm["nsfh_loadings"].any(1)
    out = in_whole & (np.random.default_rng(seed).random(adata.n_vars) < HELD_OUT)
    part = fitted(adata, seed, mask_var=in_whole & ~out)
    took = seconds(nsf.tl.extend, part)
    fewer, more = sorted([whole, part], key=lambda fit: fit.obsm["X_nsfh"].shape[1])
    partners, r = match(fewer.obsm["X_nsfh"], more.obsm["X_nsfh"])
    left, right = (fit.varm["nsfh_all_loadings" if fit is part else "nsfh_loadings"] for fit in (fewer, more))
    right, enough = right[:, partners], np.asarray(adata.X.sum(0)).ravel() >= ENOUGH_COUNTS
    genes, others, same = out & enough, in_whole & ~out & enough, r >= RETURNING
    importance = whole.var["nsfh_spatial_importance"], part.var["nsfh_all_spatial_importance"]
    return {
        "genes extended": (~in_whole | out).sum(),
        "compared": genes.sum(),
        "r": correlation(left[genes], right[genes]),
        "r, factors in both": correlation(left[genes][:, same], right[genes][:, same]),
        "r of genes in both": correlation(left[others], right[others]),
        "importance r": correlation(*(each.to_numpy()[genes] for each in importance)),
        "seconds": round(took, 1),
    }


def shuffled(adata: ad.AnnData, seed: int) -> dict:
    """The scores on the true coordinates, and after a fit of shuffled ones."""
    took = seconds(nsf.tl.spatial_genes, adata)
    other = adata.copy()
    other.obsm["spatial"] = np.random.default_rng(seed).permutation(adata.obsm["spatial"])
    nsf.tl.spatial_genes(other := fitted(other, seed))
    return {
        "genes": adata.n_vars,
        "above 0.01": (adata.var["nsfh_spatial_deviance"] >= 0.01).sum(),
        "padj below 0.05": (adata.var["nsfh_spatial_padj"] < 0.05).sum(),
        "shuffled: share below 0.01": (other.var["nsfh_spatial_deviance"] < 0.01).mean(),
        **{f"shuffled: p below {level}": (other.var["nsfh_spatial_pvalue"] < level).mean() for level in (0.05, 0.01)},
        "seconds": round(took, 1),
    }


def simulation(name: str, depth: float, size_factors: str, seed: int) -> dict:
    """Half of the genes lose their shape, and half of those their nonspatial factor too. The counts are thinned."""
    adata, rng = getattr(nsf.datasets, name)(rng=seed), np.random.default_rng(seed)
    kind = np.arange(adata.n_vars) % 4
    mean = adata.obsm["true_factors"][:, 4:] @ adata.varm["true_loadings"][:, 4:].T + 0.2
    mean[:, kind == 3] = rng.lognormal(1, 1, (kind == 3).sum())
    counts = np.where(kind < 2, adata.X, rng.negative_binomial(10, 10 / (10 + mean)))
    adata.X = rng.binomial(counts.astype(int), depth).astype(np.float32)
    if size_factors == "totals":
        del adata.obs["size_factor"]
    scores = nsf.tl.spatial_genes(fitted(adata, seed), copy=True).var["nsfh_spatial_deviance"].to_numpy()
    return {
        "area under ROC": roc_auc_score(kind < 2, scores),
        "spatial: median": np.median(scores[kind < 2]),
        "others: share below 0.01": (scores[kind >= 2] < 0.01).mean(),
    }


def at_scale(adata: ad.AnnData, copies: int) -> list[dict]:
    """Copies of a section side by side, after a short fit of every other gene. Memory is what the call adds."""
    step = np.array([1.01 * np.ptp(adata.obsm["spatial"][:, 0]), 0])
    places = np.vstack([adata.obsm["spatial"] + i * step for i in range(copies)])
    tiled = ad.AnnData(sp.vstack([adata.X] * copies, format="csr"), obsm={"spatial": places})
    method = nsf.methods.Neighbors(max_iter=20)
    nsf.tl.nsfh(tiled, 12, n_spatial=6, mask_var=np.arange(tiled.n_vars) % 2 == 0, method=method, progress=False)
    rows = []
    for tool in nsf.tl.extend, nsf.tl.spatial_genes:
        tracemalloc.start()
        took, peak = seconds(tool, tiled), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        sizes = {"cells": tiled.n_obs, "nonzeros": tiled.X.nnz}
        rows.append({"tool": tool.__name__, **sizes, "seconds": round(took, 1), "peak GB": round(peak / 1e9, 2)})
    return rows


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--sections", nargs="+", help="names of files in the folder, without .h5ad")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print(hardware())
    small = nsf.datasets.ggblocks(side=12, n_genes=40)  # loads the compiled code
    nsf.tl.spatial_genes(nsf.tl.extend(fitted(small, 0, mask_var=np.arange(40) > 5), copy=True))

    def table(function: Callable[..., dict], names: tuple[str, ...]) -> pd.DataFrame:
        chosen = options.sections or names
        return pd.DataFrame({"data": name} | medians(function, read(options.data / f"{name}.h5ad")) for name in chosen)

    if "extend" in options.parts:
        show("Genes held out of a fit", table(held_out, (*SECTIONS, "authors_quilt")))
    if "shuffled" in options.parts:
        show("Shuffled coordinates", table(shuffled, SECTIONS + OTHERS))
    if "simulations" in options.parts:
        names = "simulation", "depth", "size factors"
        cases = product(("ggblocks", "quilt"), (1.0, 0.1, 0.02), ("true", "totals"))
        show("Simulations", pd.DataFrame(dict(zip(names, c, strict=True)) | medians(simulation, *c) for c in cases))
    if "scale" in options.parts:
        brain = read(options.data / "xenium_brain.h5ad")
        show("Time and memory", pd.DataFrame(row for copies in (3, 28) for row in at_scale(brain, copies)))


if __name__ == "__main__":
    main()
