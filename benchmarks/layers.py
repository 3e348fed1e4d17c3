"""How well the spatial factors tell the layers of the human cortex across four sections.

    python benchmarks/layers.py DATA_FOLDER

The folder holds visium_dlpfc.h5ad and visium_dlpfc_4sections.h5ad (Maynard et al. 2021), with the study's labels in
`obs["layer"]` and the sections in `obs["section"]`.
"""

import argparse
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from common import show
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import nsf

N_FACTORS, N_SPATIAL = 12, 6


def accuracy(features: np.ndarray, layers: pd.Series, left_out: np.ndarray) -> float:
    """Of a logistic regression trained on the other sections."""
    train, test = (layers.notna().to_numpy() & rows for rows in (~left_out, left_out))
    classifier = make_pipeline(StandardScaler(), LogisticRegression(max_iter=2000)).fit(features[train], layers[train])
    return round(classifier.score(features[test], layers[test]), 3)


def shares(adata: ad.AnnData) -> np.ndarray:
    """The spatial factors in LDA style, which means the same in any object."""
    return nsf.get.factors(adata, style="lda").to_numpy()[:, :N_SPATIAL]


def transfer(adata: ad.AnnData) -> pd.DataFrame:
    """Leave out each section in turn."""
    totals = np.asarray(adata.X.sum(1))
    logged = np.log1p(adata.X.toarray() / totals * np.median(totals))
    options = {"library_key": "section", "progress": False, "copy": True}
    joint, rows = nsf.tl.nsfh(adata, N_FACTORS, n_spatial=N_SPATIAL, **options), []
    for section in adata.obs["section"].unique():
        left_out = (adata.obs["section"] == section).to_numpy()
        reference = nsf.tl.nsfh(adata[~left_out], N_FACTORS, n_spatial=N_SPATIAL, **options)
        projected = np.empty((adata.n_obs, N_SPATIAL))
        projected[~left_out], projected[left_out] = map(
            shares, (reference, nsf.tl.project(reference, adata[left_out], **options))
        )
        features = {
            "NSFH, joint": shares(joint),
            "PCA, joint": PCA(N_SPATIAL, random_state=0).fit_transform(logged),
            "NSFH, projected": projected,
            "PCA, projected": PCA(N_SPATIAL, random_state=0).fit(logged[~left_out]).transform(logged),
        }
        rows.append(
            {"left out": section} | {name: accuracy(x, adata.obs["layer"], left_out) for name, x in features.items()}
        )
    return pd.DataFrame(rows)


def draw(adata: ad.AnnData, path: Path) -> None:
    """The picture in the README."""
    figure = nsf.pl.factors(nsf.tl.nsfh(adata, "auto", progress=False, copy=True), range(1, 9), return_fig=True)
    figure.supxlabel("Human cortex, Visium. Data: Maynard et al. 2021", fontsize=8, color="gray")
    figure.savefig(path, dpi=90)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--picture", type=Path, help="also draw the largest spatial factors of the one section")
    options = parser.parse_args()
    folder = options.data
    if options.picture:
        draw(ad.read_h5ad(folder / "visium_dlpfc.h5ad"), options.picture)
    show("Accuracy on a section left out", transfer(ad.read_h5ad(folder / "visium_dlpfc_4sections.h5ad")))


if __name__ == "__main__":
    main()
