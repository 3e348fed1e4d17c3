"""How well two other methods find the published regions of `domains.py`.

    pip install pybanksy==1.3.5
    python benchmarks/domain_peers.py DATA_FOLDER

It does not import nsf, so it can have an environment of its own.
"""

import argparse
import contextlib
import io
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from banksy.embed_banksy import generate_banksy_matrix
from banksy.initialize_banksy import initialize_banksy
from banksy.main import LeidenPartition
from banksy_utils.refine_clusters import refine_once
from common import show
from regions import OF_CELLS, SEEDS, agreement, sections
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.neighbors import kneighbors_graph

N_GENES, N_COMPONENTS = 2000, 20
PLACES = ("x", "y", "spatial")


def normalized(adata: ad.AnnData) -> ad.AnnData:
    """Dense counts of equal depth, of the most variable genes."""
    adata = adata[:, np.asarray(adata.X.sum(0)).ravel() > 0].copy()
    adata.X = adata.X.astype(np.float32)
    sc.pp.normalize_total(adata)
    if adata.n_vars > N_GENES:
        ranked = sc.pp.highly_variable_genes(sc.pp.log1p(adata, copy=True), n_top_genes=N_GENES, inplace=False)
        adata = adata[:, ranked["highly_variable"].to_numpy()].copy()
    adata.X = adata.to_df().to_numpy()
    return adata


def banksy(adata: ad.AnnData, n_regions: int, of_cells: bool) -> list[np.ndarray]:
    """For each seed, with the settings that its authors give for domains."""
    weight, n_neighbors = (0.8, 15) if of_cells else (0.2, 18)
    # It divides by the distances to neighbors, which are 0 where cells share a location.
    places = adata.obsm["spatial"] + np.random.default_rng(0).normal(0, 1e-3, (adata.n_obs, 2))
    adata.obsm["spatial"], adata.obs[["x", "y"]] = places, places
    plots = dict.fromkeys(("plt_edge_hist", "plt_nbr_weights", "plt_theta"), False)
    graphs = initialize_banksy(adata, PLACES, n_neighbors, **plots)
    features = np.nan_to_num(generate_banksy_matrix(adata, graphs, [weight], max_m=1)[1].X)
    leiden = LeidenPartition(PCA(N_COMPONENTS, random_state=0).fit_transform(features), num_nn=50)
    return [np.array(refine_once(adata, list(bisected(leiden, n_regions, s)), [], PLACES)[0]) for s in SEEDS]


def bisected(leiden: LeidenPartition, n_regions: int, seed: int) -> np.ndarray:
    """The clusters at a resolution that gives so many, or the nearest number."""
    low, high, tried = 0.01, 5.0, []
    for _ in range(15):
        resolution = np.sqrt(low * high)
        tried.append(found := leiden.partition(resolution, n_iterations=-1, seed=seed)[0])
        if found.num_labels == n_regions:
            break
        low, high = (resolution, high) if found.num_labels < n_regions else (low, resolution)
    return min(tried, key=lambda found: abs(found.num_labels - n_regions)).dense


def averaged_pca(adata: ad.AnnData, n_regions: int, of_cells: bool) -> list[np.ndarray]:
    """For each seed, k-means on principal components that are averaged over each observation and its neighbors."""
    components = PCA(N_COMPONENTS, random_state=0).fit_transform(np.log1p(adata.X))
    graph = kneighbors_graph(adata.obsm["spatial"], 30 if of_cells else 7, include_self=True)
    return [KMeans(n_regions, n_init=10, random_state=seed).fit_predict(graph @ components) for seed in SEEDS]


def main() -> None:
    """Print the medians over the seeds, by section and by tissue."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    rows = []
    for tissue, name, adata in sections(parser.parse_args().data):
        rows.append({"tissue": tissue, "section": name})
        for peer, method in {"BANKSY": banksy, "averaged PCA": averaged_pca}.items():
            with contextlib.redirect_stdout(io.StringIO()):
                found = method(normalized(adata), adata.obs["region"].nunique(), tissue in OF_CELLS)
            rows[-1][peer] = np.median([agreement(adata, labels) for labels in found])
    table = pd.DataFrame(rows)
    show("Adjusted Rand index with the published regions", table.round(3))
    show("Means", table.groupby("tissue", sort=False).mean(numeric_only=True).round(3).reset_index())


if __name__ == "__main__":
    main()
