"""Whether the Gene Ontology names the white matter of the cortex, and how long all factors take.

    python benchmarks/ontology.py DATA_FOLDER

The folder holds visium_dlpfc.h5ad, go/human_bp.gaf.gz and go/go_bp.obo.gz. The times include reading the two files.
Run nothing else meanwhile.
"""

import argparse
import time
from pathlib import Path

import anndata as ad
import pandas as pd
from common import hardware, show

import nsf

ALGORITHMS = ("weight01", "elim", "classic")
MARKERS = ["MOG", "MBP"]


def named(fit: ad.AnnData, folder: Path, algorithm: str) -> dict:
    """The best term of the factor that has most of the markers of white matter."""
    white_matter = nsf.get.loadings(fit).loc[MARKERS].sum().idxmax()
    began, began_cpu = time.perf_counter(), time.process_time()
    table = nsf.tl.enrich(fit, folder / "human_bp.gaf.gz", ontology=folder / "go_bp.obo.gz", algorithm=algorithm)
    times = {"seconds": round(time.perf_counter() - began, 1), "CPU seconds": round(time.process_time() - began_cpu, 1)}
    best = table[table["factor"] == white_matter].iloc[0]
    return {"factors": fit.obsm["X_nsfh"].shape[1], **best[["term", "id", "pvalue", "padj"]], **times}


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data
    adata = ad.read_h5ad(folder / "visium_dlpfc.h5ad")
    fits = [nsf.tl.nsfh(adata, "auto", rng=seed, progress=False, copy=True) for seed in range(3)]
    table = pd.DataFrame(
        {"algorithm": algorithm, "seed": seed} | named(fit, folder / "go", algorithm)
        for algorithm in ALGORITHMS
        for seed, fit in enumerate(fits)
    )
    print(hardware())
    show("The white matter's best term", table)
    show("Medians", table.groupby("algorithm", sort=False)[["pvalue", "seconds", "CPU seconds"]].median().reset_index())


if __name__ == "__main__":
    main()
