"""Whether a joint fit of many samples says what their counts say, and removes what is technical.

python benchmarks/cohorts.py DATA_FOLDER
"""

import argparse
import logging
import time
from itertools import combinations
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from common import hardware, show
from sklearn.metrics import adjusted_rand_score
from trust import returning

import nsf

STUDIES = {  # the batches, the published labels, and whether to add technical effects
    "st_breast_8patients": ("patient", "label", False),
    "visium_dlpfc_4sections": ("section", "layer", True),
    "starmap_2sections": ("section", "domain", True),
}
N_SEEDS = 6  # one pair of fits says little about what returns


def spoil(adata: ad.AnnData, batch: str) -> None:
    """Let each gene of each batch keep 25% to 100% of its counts."""
    rng, entries, (codes, names) = np.random.default_rng(0), sp.coo_array(adata.X), pd.factorize(adata.obs[batch])
    yields = 0.25 ** rng.random((len(names), adata.n_vars))
    kept = rng.binomial(entries.data.astype(int), yields[codes[entries.row], entries.col])
    adata.X = sp.csr_matrix((kept, entries.coords), adata.shape)
    adata.X.eliminate_zeros()


def faithfulness(adata: ad.AnnData) -> pd.Series:
    """Across sections, the correlation of each factor's share with that of its ten top genes in the counts."""
    members, depths = pd.get_dummies(adata.obs["section"], dtype=float).T, np.asarray(adata.X.sum(1)).ravel()
    genes = {name: adata[:, list(top)].to_df().sum(axis=1) for name, top in nsf.get.top_genes(adata, 10).items()}
    counts = nsf.get.factors(adata, style="lda").mul(depths, axis=0), pd.DataFrame(genes)
    fitted, seen = ((members @ each).div(members @ depths, axis=0) for each in counts)
    return fitted.corrwith(seen)


def judge(adata: ad.AnnData, batch: str, label: str, seed: int) -> dict[str, float]:
    """Fit in place."""
    began = time.process_time()
    nsf.tl.nsfh(adata, "auto", library_key="section", batch_key=batch, rng=seed, progress=False)
    seconds, table, r = time.process_time() - began, adata.uns["nsfh"]["factors"], faithfulness(adata)
    means = nsf.get.factors(adata, style="lda").groupby(adata.obs[batch], observed=True).mean()
    nsf.tl.domains(adata, adata.obs[label].nunique())
    known = adata.obs.dropna(subset=label)
    return {
        "factors": len(table),
        "shared": (2 * means.max() < means.sum()).sum(),
        "`shared`": table["shared"].sum(),
        "faithful": r.median(),
        "worst": r.min(),
        "stable": (table["stability"] >= 0.9).mean(),
        "with labels": adjusted_rand_score(known[label], known["nsfh_domain"]),
        "with batches": adjusted_rand_score(adata.obs[batch], adata.obs["nsfh_domain"]),
        "CPU s": seconds,
    }


def study(path: Path, batch: str, label: str, technical: bool) -> pd.Series:
    """The means over seeds, and over pairs of them."""
    adata = ad.read_h5ad(path)
    if technical:
        spoil(adata, batch)
    nsf.pp.filter_spots(adata)
    fits = [adata.copy() for _ in range(N_SEEDS)]
    rows = pd.DataFrame([judge(fit, batch, label, seed) for seed, fit in enumerate(fits)])
    back = pd.Series([returning(*pair) for pair in combinations((fit.obsm["X_nsfh"] for fit in fits), 2)])
    figures = dict(rows.mean()) | {"worst": rows["worst"].min(), "returning": back.mean()}
    figures |= {"least returning": back.min(), "most returning": back.max()}
    figures |= {"least with labels": rows["with labels"].min(), "most with labels": rows["with labels"].max()}
    return pd.Series(figures).round(2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data
    logging.getLogger("nsf").setLevel("ERROR")
    print(hardware())
    table = pd.DataFrame({name: study(folder / f"{name}.h5ad", *case) for name, case in STUDIES.items()})
    show("Cohorts", table.T.reset_index(names="study"))
