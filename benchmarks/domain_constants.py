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
import numpy as np
import pandas as pd
from common import show
from joblib import Parallel, delayed
from regions import KEPT_OUT, SEEDS, agreement, sections

import nsf

GRID = {
    "domains.smoothing._ROUNDS": (12, 18, 27),
    "domains.composition._FLOOR": (0.005, 0.015, 0.05),
    "domains.composition._DEPTH": (0, 1),
    "mixtures._RIDGE": (0.001, 0.004, 0.016),
    "domains.consensus._COARSEST": (1, 0.5),
}
CHOICES = [dict(zip(GRID, values, strict=True)) for values in product(*GRID.values())]
WITHOUT = {
    "nothing": {},
    "depth": {"domains.composition._DEPTH": 0},
    "averages": {"domains.smoothing._ROUNDS": 0},
    "coarser mixtures": {"domains.consensus._COARSEST": 1},
    "consensus": {"domains.consensus._COARSEST": 1, "domains.consensus._MIXTURES": 1},
    "sharpening": {"domains.sharpening._STEPS": 0},
}


def index(fitted: ad.AnnData, seed: int, constants: dict[str, float]) -> float:
    """The adjusted Rand index with the true number of domains, under other constants."""
    with ExitStack() as stack:
        for name, value in constants.items():
            stack.enter_context(mock.patch(f"nsf._core.analysis.{name}", value))
        nsf.tl.domains(fitted, fitted.obs["region"].nunique(), rng=seed, n_jobs=1)
    return agreement(fitted, fitted.obs["nsfh_domain"])


def medians(adata: ad.AnnData) -> pd.Series:
    """The index for each of the choices, by its number, and without each step, by its name."""
    logging.getLogger("nsf").setLevel("ERROR")
    fits = {seed: nsf.tl.nsfh(adata, "auto", rng=seed, n_jobs=1, progress=False, copy=True) for seed in SEEDS}
    cases = dict(enumerate(CHOICES)) | WITHOUT
    return pd.Series({name: np.median([index(fits[s], s, case) for s in SEEDS]) for name, case in cases.items()})


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    labelled = {(tissue, name): a for tissue, name, a in sections(parser.parse_args().data) if tissue != KEPT_OUT}
    found = dict(zip(labelled, Parallel(-1, max_nbytes=None)(map(delayed(medians), labelled.values())), strict=True))
    by_tissue = pd.DataFrame(found).T.groupby(level=0, sort=False).mean()
    grid = by_tissue.drop(columns=list(WITHOUT))
    chosen = {tissue: grid.drop(tissue).mean().idxmax() for tissue in grid.index}
    rows = [(tissue, name, scores[chosen[tissue]]) for (tissue, name), scores in found.items()]
    show("Each section, with its tissue left out", pd.DataFrame(rows, columns=["tissue", "section", "index"]).round(3))
    rows = [{"left out": tissue, **CHOICES[i], "index": grid.loc[tissue, i]} for tissue, i in chosen.items()]
    rows.append({"left out": "none", **CHOICES[grid.mean().idxmax()], "index": grid.mean().max()})
    show("Each tissue, left out", pd.DataFrame(rows).round(3))
    print(f"Over the whole grid, the mean of the tissues is {grid.mean().min():.3f} or more.")
    lost = by_tissue[list(WITHOUT)].sub(by_tissue["nothing"], axis=0).drop(columns="nothing")
    show("The change without each step", lost.T.round(3).reset_index(names="without"))


if __name__ == "__main__":
    main()
