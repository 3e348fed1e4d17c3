"""Choose the constants of `tl.domains` with one tissue left out at a time, and score that tissue.

    python benchmarks/domain_constants.py DATA_FOLDER

The folder holds the files that regions.py names. A section counts with its median over the seeds, each with a fit of
its own, and a tissue with the mean of its sections.
"""

import argparse
import logging
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from unittest import mock

import anndata as ad
import pandas as pd
from common import show
from regions import KEPT_OUT, SEEDS, agreement, sections

import nsf

GRID = {
    "smoothing._ROUNDS": (8, 12, 18),
    "composition._FLOOR": (0.005, 0.015, 0.05),
    "mixtures._RIDGE": (0.001, 0.004, 0.016),
    "consensus._COARSEST": (1, 0.5),
}


def index(fitted: ad.AnnData, seed: int, constants: tuple[float, ...]) -> float:
    """The adjusted Rand index with the true number of domains, under other constants."""
    with ExitStack() as stack:
        for name, value in zip(GRID, constants, strict=True):
            stack.enter_context(mock.patch(f"nsf._core.analysis.domains.{name}", value))
        nsf.tl.domains(fitted, fitted.obs["region"].nunique(), rng=seed)
    return agreement(fitted, fitted.obs["nsfh_domain"])


def on_the_grid(adata: ad.AnnData) -> pd.Series:
    """The median index for each choice of the constants."""
    fits = {seed: nsf.tl.nsfh(adata, "auto", rng=seed, progress=False, copy=True) for seed in SEEDS}
    runs = {choice: [index(fit, seed, choice) for seed, fit in fits.items()] for choice in product(*GRID.values())}
    return pd.DataFrame(runs).median()


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    logging.getLogger("nsf").setLevel("ERROR")
    labelled = sections(parser.parse_args().data)
    found = {(tissue, name): on_the_grid(adata) for tissue, name, adata in labelled if tissue != KEPT_OUT}
    by_section = pd.DataFrame(found).T
    by_tissue = by_section.groupby(level=0, sort=False).mean()
    chosen = {tissue: by_tissue.drop(tissue).mean().idxmax() for tissue in by_tissue.index}
    rows = [(tissue, name, scores[chosen[tissue]]) for (tissue, name), scores in found.items()]
    show("Each section, with its tissue left out", pd.DataFrame(rows, columns=["tissue", "section", "index"]).round(3))
    rows = [(tissue, *choice, by_tissue.loc[tissue][choice]) for tissue, choice in chosen.items()]
    rows.append(("none", *by_tissue.mean().idxmax(), by_tissue.mean().max()))
    show("Each tissue, left out", pd.DataFrame(rows, columns=["left out", *GRID, "index"]).round(3))
    print(f"Over the whole grid, the mean of the tissues is {by_tissue.mean().min():.3f} or more.")


if __name__ == "__main__":
    main()
