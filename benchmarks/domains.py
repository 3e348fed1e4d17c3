"""How well `tl.domains` finds published regions, and how long it takes.

    python benchmarks/domains.py DATA_FOLDER

The folder holds the files that regions.py names, and xenium_brain.h5ad. Run nothing else meanwhile.
"""

import argparse
import logging
import time
import tracemalloc
from itertools import combinations
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from common import hardware, show
from performance import load
from regions import SEEDS, agreement, sections
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix

import nsf

PARTS = ("labels", "shuffled", "tiles")
SURE = 0.8


def against_labels(adata: ad.AnnData) -> dict:
    """Each seed has a fit of its own."""
    truth, runs, found = adata.obs["region"], [], []
    for seed in SEEDS:
        fitted = nsf.tl.nsfh(adata, "auto", rng=seed, progress=False, copy=True)
        chosen = nsf.tl.domains(fitted, rng=seed, copy=True).obs["nsfh_domain"]
        nsf.tl.domains(fitted, truth.nunique(), rng=seed)
        found.append(fitted.obs)
        runs.append(
            {
                "index": agreement(adata, fitted.obs["nsfh_domain"]),
                "chosen": chosen.nunique(),
                "index, chosen": agreement(adata, chosen),
            }
        )
    table, pairs = pd.DataFrame(runs), list(combinations(found, 2))
    sure = np.concatenate([first["nsfh_domain_confidence"] >= SURE for first, _ in pairs])
    same = np.concatenate([has_partner(first["nsfh_domain"], second["nsfh_domain"]) for first, second in pairs])
    return {
        "regions": truth.nunique(),
        "index": round(table["index"].median(), 3),
        "range": f"{table['index'].min():.2f} to {table['index'].max():.2f}",
        "between seeds": round(
            np.median([adjusted_rand_score(a["nsfh_domain"], b["nsfh_domain"]) for a, b in pairs]), 2
        ),
        "back if sure": round(same[sure].mean(), 2),
        "back if not": round(same[~sure].mean(), 2),
        "chosen": ", ".join(map(str, table["chosen"])),
        "index, chosen": round(table["index, chosen"].median(), 2),
    }


def has_partner(first: pd.Series, second: pd.Series) -> np.ndarray:
    """Whether each observation is in the second domain that most of its first domain is in."""
    rows, columns = first.cat.codes.to_numpy(), second.cat.codes.to_numpy()
    return contingency_matrix(rows, columns).argmax(1)[rows] == columns


def shuffled(adata: ad.AnnData, n_factors: int | str) -> int:
    """The number that is chosen once the coordinates mean nothing."""
    adata = adata.copy()
    adata.obsm["spatial"] = np.random.default_rng(0).permutation(adata.obsm["spatial"])
    nsf.tl.nsfh(adata, n_factors, n_spatial="auto" if n_factors == "auto" else int(n_factors) // 2, progress=False)
    nsf.tl.domains(adata)
    return adata.obs["nsfh_domain"].nunique()


def tiled(path: Path, copies: int) -> dict:
    """The time with and without a number, and the memory that a call adds."""
    adata = load(path, copies)[0]
    nsf.tl.nsfh(adata, "auto", mask_var=None, progress=False)
    row = {"cells": adata.n_obs, "factors": adata.obsm["X_nsfh"].shape[1]}
    for name, n_domains in {"seconds, 15 domains": 15, "seconds, chosen": None}.items():
        began = time.perf_counter()
        nsf.tl.domains(adata, n_domains)
        row[name] = round(time.perf_counter() - began, 1)
    tracemalloc.start()
    nsf.tl.domains(adata)
    row |= {"chosen": adata.obs["nsfh_domain"].nunique(), "GB": round(tracemalloc.get_traced_memory()[1] / 1e9, 2)}
    tracemalloc.stop()
    return row


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--copies", nargs="+", type=int, default=[1, 30], help="of xenium_brain")
    options = parser.parse_args()
    logging.getLogger("nsf").setLevel("ERROR")
    print(hardware())
    tissues = {f"{tissue} {name}": adata for tissue, name, adata in sections(options.data)}
    if "labels" in options.parts:
        rows = [{"data": name} | against_labels(adata) for name, adata in tissues.items()]
        show("Adjusted Rand index with the published regions", pd.DataFrame(rows))
    if "shuffled" in options.parts:
        rows = [{"data": name} | {n: shuffled(adata, n) for n in ("auto", 20)} for name, adata in tissues.items()]
        show("Domains on shuffled coordinates, by n_factors", pd.DataFrame(rows))
    if "tiles" in options.parts:
        show("Copies side by side", pd.DataFrame(tiled(options.data / "xenium_brain.h5ad", n) for n in options.copies))


if __name__ == "__main__":
    main()
