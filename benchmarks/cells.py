"""Segmented cells: what is called spatial, what is purified away, and the labels.

    python benchmarks/cells.py DATA_FOLDER

The folder holds the sections as .h5ad files with raw counts. The peer of the labels needs scanpy and igraph. Run
nothing else meanwhile: time is measured.
"""

import argparse
import logging
import time
import tracemalloc
from collections.abc import Callable, Iterator
from itertools import permutations
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
import trust
from common import show
from scipy.spatial import KDTree
from sklearn.metrics import adjusted_mutual_info_score

import nsf

PARTS = ("scattered", "real", "structure", "spots", "labels", "cost")
# Model-labelled, from textbook knowledge: for each lineage, genes that none of the others has.
PANCREAS = (
    "AMY2A AQP8 EPCAM KRT7 CFTR GPRC5A GPX2 FXYD2, CD34 VWF ADGRL4 CLEC14A EGFL7, "
    "FBLN1 PDGFRA C7 ASPN THBS2 SFRP4 SFRP2 COL5A2, CD163 MS4A6A AIF1 MRC1 VSIG4 MS4A4A, TRAC CD3E CD3D CD2 IL7R CD8A"
)
BRAIN = (
    "Slc17a7 Neurod6 Nrn1 Gad1 Gad2 Rab3b, Aqp4 Gfap Slc39a12 Acsbg1, Opalin Gjc3 Sox10, "
    "Cldn5 Ly6a Pecam1 Adgrl4 Kdr Emcn, Laptm5 Trem2 Siglech Cd53 Cd300c2"
)
HYPOTHALAMUS = "Gad1 Slc17a6 Syt4, Aqp4 Mlc1 Aldh1l1, Ermn Opalin Ttyh2, Fn1 Slco1a4, Selplg Slc15a3"
LUNG = (
    "KRT19 KRT17 EPCAM KRT8 KRT7, COL1A1 COL3A1 DCN LUM COL1A2, C1QA C1QB C1QC CD68 CD163, CD3D CD3E CD2 CD3G, "
    "IGKC IGHG1 JCHAIN, PECAM1 VWF CDH5"
)
ALL = (-np.inf, np.inf)
TISSUES = {  # the file, its range of x, and the markers
    "pancreas": ("xenium_pancreas", (3500, 5500), PANCREAS),
    "brain": ("xenium_brain", ALL, BRAIN),
    "pancreas, the end": ("xenium_pancreas", (5500, np.inf), PANCREAS),
    "hypothalamus": ("merfish_hypothalamus", ALL, HYPOTHALAMUS),
    "lung": ("cosmx_lung", ALL, LUNG),
}
STRUCTURES = {
    "xenium_pancreas": "INS GCG GPRC5A GPX2 TRAC",
    "xenium_brain": "Cux2 Rorb Rprm Prox1 Fibcd1 Trem2",
    "xenium_marrow": "INS SLC4A1",
}
SPOTS = "visium_dlpfc slideseq_ovary slideseq_hippocampus_crop st_olfactory_bulb visium_hd_kidney mixtures_heart"
LABELLED = "merfish_hypothalamus osmfish_cortex cosmx_lung"


def fitted(adata: ad.AnnData, counts: sp.csr_matrix | None = None) -> ad.AnnData:
    """A new object with the default fit, perhaps of other counts."""
    adata = ad.AnnData(adata.X if counts is None else counts, var=adata.var[[]], obsm=dict(adata.obsm))
    nsf.tl.nsfh(adata, progress=False)
    return adata


def tissue(folder: Path, name: str) -> tuple[ad.AnnData, np.ndarray]:
    """Its cells that have counts, and whether each gene marks each lineage."""
    file, (low, high), markers = TISSUES[name]
    adata = trust.read(folder / f"{file}.h5ad")
    along = adata.obsm["spatial"][:, 0]
    adata = adata[(low < along) & (along < high) & (adata.X.sum(1).A1 > 0)].copy()
    return adata, np.transpose([adata.var_names.isin(genes.split()) for genes in markers.split(", ")]).astype(int)


def spilled(counts: sp.csr_matrix, places: np.ndarray, rng: np.random.Generator) -> tuple[sp.csr_matrix, float]:
    """Each molecule lands around its cell's center, and goes to the nearest center. Also the share that moves."""
    entries = counts.tocoo()
    cells, genes = (np.repeat(index, entries.data) for index in (entries.row, entries.col))
    spacing = np.median((tree := KDTree(places)).query(places, [2])[0])
    offsets = rng.normal(0, 0.2, places.shape)[cells] + rng.normal(0, 0.3, (len(cells), 2))
    landed = tree.query(places[cells] + spacing * offsets)[1]
    return sp.csr_matrix((np.ones(len(cells), int), (landed, genes)), counts.shape), (landed != cells).mean()


def scattered(folder: Path, name: str) -> dict:
    """The cells trade places, and then spill."""
    (adata, _), rng = tissue(folder, name), np.random.default_rng(0)
    counts, moved = spilled(adata.X[rng.permutation(adata.n_obs)], adata.obsm["spatial"], rng)
    fit = fitted(adata, counts)
    nsf.tl.spatial_genes(fit)
    return {
        "data": name,
        "moved": round(moved, 2),
        "rate": round(nsf.get.spill(fit)["rate"].item(), 2),
        "factors": fit.uns["nsfh"]["params"]["n_factors"],
        "spatial": fit.uns["nsfh"]["params"]["n_spatial"],
        "spatial genes": round((fit.var["nsfh_spatial_padj"] < 0.05).mean(), 3),
    }


def purified(adata: ad.AnnData, counts: sp.csr_matrix) -> sp.csr_matrix:
    """After the default fit of those counts."""
    nsf.tl.purify(fit := fitted(adata, counts))
    return fit.layers["nsfh_purified"]


def raised(
    adata: ad.AnnData, marks: np.ndarray, lineage: np.ndarray, beside: np.ndarray, seed: int
) -> tuple[sp.csr_matrix, set[tuple[int, int, int]]]:
    """Counts that double or triple six genes of each lineage beside one or two cells of another, and which."""
    rng, depths, added = np.random.default_rng(seed), adata.X.sum(1).A1, np.zeros(adata.shape, int)
    truth = set()
    means = np.array([adata.X[lineage == each].mean(0).A1 for each in range(marks.shape[1])])
    for own, other in dict(rng.permutation(pairs(lineage, beside, 150)).tolist()).items():
        is_plenty = means[own] >= np.maximum(means.max(0) / 2, np.maximum(means[other], 0.03))
        rows, genes = lineage == own, rng.permutation(np.flatnonzero(is_plenty & ~marks.any(1)))[:6]
        doses = beside[rows, other].clip(0, 2) * depths[rows] / depths[rows].mean()
        added[np.ix_(rows, genes)] = rng.poisson(doses[:, None] * means[own, genes])
        truth |= {(own, other, gene) for gene in genes}
    return sp.csr_matrix(added), truth


def pairs(lineage: np.ndarray, beside: np.ndarray, fewest: int) -> list[tuple[int, int]]:
    """Of lineages, where so many cells of the first lie beside the second, and so many do not."""
    return [
        (own, other)
        for own, other in permutations(range(beside.shape[1]), 2)
        if fewest <= (beside[lineage == own, other] > 0).sum() <= (lineage == own).sum() - fewest
    ]


def lineages(adata: ad.AnnData, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A cell is of that which has half of its markers, and three or more. Also how many of its six nearest each has."""
    shown, places = adata.X @ marks, adata.obsm["spatial"]
    lineage = np.where(shown.max(1) >= np.maximum(shown.sum(1) / 2, 3), shown.argmax(1), -1)
    return lineage, (lineage[KDTree(places).query(places, range(2, 8))[1], None] == np.arange(marks.shape[1])).sum(1)


def real(folder: Path, name: str) -> dict:
    """Three draws' mean and lowest."""
    adata, marks = tissue(folder, name)
    shown, (lineage, beside) = adata.X @ marks, lineages(adata, marks)

    def leak(found: np.ndarray) -> Iterator[float]:
        for own, other in pairs(lineage, beside, 20):
            near, far = ((lineage == own) & is_there for is_there in (beside[:, other] > 0, beside[:, other] == 0))
            ratios = [found[rows, other].sum() / max(found[rows, own].sum(), 1) for rows in (near, far)]
            yield np.ptp(ratios) * shown[near, own].sum()

    def draw(seed: int) -> dict:
        counts = adata.X + (added := raised(adata, marks, lineage, beside, seed)[0])
        after = (clean := purified(adata, counts)) @ marks
        own, at = (np.flatnonzero(lineage >= 0), lineage[lineage >= 0]), added.nonzero()
        return {
            "leak removed": 1 - sum(leak(after)) / sum(leak(shown)),
            "own kept": after[own].sum() / shown[own].sum(),
            "raised kept": np.average(clean[at].A1 / counts[at].A1, weights=added[at].A1),
            "lost": 1 - clean.sum() / counts.sum(),
        }

    draws = pd.DataFrame(map(draw, range(3)))
    shuffled = adata.X[np.random.default_rng(0).permutation(adata.n_obs)]
    figures = {figure: f"{values.mean():.2f} ({values.min():.2f})" for figure, values in draws.items()}
    return {"data": name, **figures, "lost if shuffled": 1 - purified(adata, shuffled).sum() / shuffled.sum()}


def foreign(folder: Path, name: str) -> dict:
    """What a fit finds of either kind, and the spatial importance of some genes."""
    fit = fitted(trust.read(folder / f"{name}.h5ad"))
    table, importance = nsf.get.summary(fit), fit.var["nsfh_spatial_importance"]
    return {
        "data": name,
        **nsf.get.spill(fit).round(2).iloc[0],
        "background": round(table.loc[table["kind"] == "background", "share"].sum(), 2),
        "importance": ", ".join(f"{gene} {importance[gene]:.2f}" for gene in STRUCTURES.get(name, "").split()),
    }


def leiden(adata: ad.AnnData, n_labels: int) -> pd.Series:
    """Scanpy's usual steps, at the one of twenty resolutions that comes nearest to so many."""
    import scanpy as sc

    adata = ad.AnnData(adata.X.astype(np.float32))
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.pca(adata, 30)
    sc.pp.neighbors(adata, transformer="sklearn")
    for step, resolution in enumerate(np.geomspace(0.1, 8, 20)):
        sc.tl.leiden(adata, resolution, key_added=str(step), flavor="igraph", n_iterations=2)
    return adata.obs[(adata.obs.nunique() - n_labels).abs().idxmin()]


def labels(folder: Path, name: str) -> dict:
    """Against the published types of twenty cells or more. A label stands for the type of most of its cells."""
    types = ad.read_h5ad(path := folder / f"{name}.h5ad").obs["cell_type"].astype(str)
    known = ((types.map(types.value_counts()) >= 20) & ~types.isin(["Ambiguous", "Low quality", "Excluded"])).to_numpy()
    nsf.tl.cell_types(fit := fitted(trust.read(path)))
    row, ours = {"data": name}, fit.obs["nsfh_label"]
    for method, found in {"nsf": ours, "Leiden": leiden(fit, ours.nunique())}.items():
        found, truth = found.to_numpy(str)[known], types.to_numpy(str)[known]
        named = pd.crosstab(found, truth).idxmax(axis=1)[found].to_numpy()
        accuracy, information = pd.Series(named == truth).groupby(truth).mean().mean(), adjusted_mutual_info_score
        row[method] = f"{len(set(found))}, {accuracy:.3f}, {information(truth, found):.3f}"
    return row


def copies(folder: Path, n_copies: int = 30) -> ad.AnnData:
    """Of the brain, side by side."""
    one = trust.read(folder / "xenium_brain.h5ad")
    shifts = np.ptp(one.obsm["spatial"], axis=0) * np.transpose(np.divmod(np.arange(n_copies), 6))
    places = (shifts[:, None] + one.obsm["spatial"]).reshape(-1, 2)
    return ad.AnnData(sp.vstack([one.X.astype(np.float32)] * n_copies, "csr"), obsm={"spatial": places})


def cost(folder: Path) -> Iterator[dict]:
    """On `copies`. The memory is what a second call adds, as tracemalloc sees it."""
    adata = copies(folder)
    calls: dict[str, Callable] = {"tl.nsfh": lambda adata: nsf.tl.nsfh(adata, progress=False)}
    for name, call in (calls | {"tl.purify": nsf.tl.purify, "tl.cell_types": nsf.tl.cell_types}).items():
        began = time.perf_counter()
        call(adata)
        row = {"call": name, "cells": f"{adata.n_obs:,}", "seconds": round(time.perf_counter() - began, 1)}
        if name not in calls:
            tracemalloc.start()
            call(adata)
            row["GB"] = round(tracemalloc.get_traced_memory()[1] / 1e9, 2)
            tracemalloc.stop()
        yield row


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    logging.getLogger("nsf").setLevel(logging.ERROR)
    rows = {
        "scattered": (scattered(options.data, name) for name in TISSUES),
        "real": (real(options.data, name) for name in TISSUES),
        "structure": (foreign(options.data, name) for name in STRUCTURES),
        "spots": (foreign(options.data, name) for name in SPOTS.split()),
        "labels": (labels(options.data, name) for name in LABELLED.split()),
        "cost": cost(options.data),
    }
    for part in options.parts:
        show(part.capitalize(), pd.DataFrame(rows[part]))


if __name__ == "__main__":
    main()
