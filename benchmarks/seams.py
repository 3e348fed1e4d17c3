"""Do the borders of the tiles show? A fit in shards against one in a single shard, from the same start.

    python benchmarks/seams.py DATA_FOLDER --picture seams.png

A factor's difference is that of its values, each fit's scaled to a mean of 1, as a share of its standard deviation.
"""

import argparse
from pathlib import Path
from unittest import mock

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.sparse as sp
from common import show
from performance import load
from scipy.ndimage import gaussian_filter

from nsf._adata import inputs
from nsf._adata.inputs import models
from nsf._core.methods.neighbors import coarse
from nsf._core.methods.neighbors.sharding import tiles_of
from nsf._core.methods.neighbors.solver import NeighborsSolver
from nsf._core.methods.training import FULL, train
from nsf._core.model.dataset import Dataset
from nsf._core.runtime import threads
from nsf._core.space.geometry import nearest

BORDER_NEIGHBORS = 8  # a cell is at a border if another tile owns one of them


def shallow_and_smooth(side: int = 360) -> ad.AnnData:
    """The hardest case: bins with five counts each, and patterns that are 10 to 40 bins wide."""
    rng = np.random.default_rng(0)
    fields = [gaussian_filter(rng.normal(size=(side, side)), width).ravel() for width in (10, 15, 20, 25, 30, 40)]
    rates = np.exp([field / field.std() for field in fields]).T @ rng.dirichlet(np.full(120, 0.1), 6)
    coords = np.column_stack(np.divmod(np.arange(side**2), side)).astype(float)
    return ad.AnnData(sp.csr_matrix(rng.poisson(5 * rates / rates.sum(1).mean())), obsm={"spatial": coords})


def compare(adata: ad.AnnData, name: str, n_factors: int, depths: str | None) -> tuple[dict, list[np.ndarray]]:
    """The figures, and for a picture the tiles, the worst spatial factor in shards, and its difference."""
    reading = dict.fromkeys(["table_key", "layer", "mask_var", "library_key", "batch_key"])
    source = inputs.read(adata, **reading, check_values=True, size_factors=depths, spatial_key="spatial", spatial=True)
    data, model = source.data.without_empty(), models.model(name, n_factors, "poisson", (n_factors + 1) // 2)
    tiles, first, effort, factors = tiles_of(data, model), coarse.loadings(data, model, FULL, 0), FULL, []
    for in_one_shard in (False, True):
        with mock.patch.object(Dataset, "is_small", in_one_shard):
            fit = train(NeighborsSolver(data, model, first, effort), None)
        effort = FULL._replace(max_iter=len(fit.elbo), tol=0)
        factors.append((values := fit.factors(fit.posterior)) / values.mean(0))
    owner = np.empty(len(data.coords), int)
    for index, tile in enumerate(tiles):
        owner[tile.own] = index
    at_border = (owner[nearest(data.coords, data.coords, BORDER_NEIGHBORS + 1)[1]] != owner[:, None]).any(1)
    difference = (factors[0] - factors[1]) / factors[1].std(0)
    r = np.array([np.corrcoef(a, b)[0, 1] for a, b in zip(factors[0].T, factors[1].T, strict=True)])
    spatial = difference[:, : model.n_spatial]
    border, inside = (np.sqrt((spatial[rows] ** 2).mean(0)) for rows in (at_border, ~at_border))
    row = {"cells": len(owner), "shards": len(tiles), "halo": f"{sum(len(t.halo) for t in tiles) / len(owner):.0%}"}
    row |= {"median r": f"{np.median(r):.5f}", "lowest r": f"{r.min():.5f}", "inside": np.median(inside)}
    row |= {"at borders": np.median(border), "median ratio": np.median(border / inside)}
    worst = (border / inside).argmax()
    return row | {"worst ratio": (border / inside)[worst]}, [
        data.coords,
        owner,
        factors[0][:, worst],
        spatial[:, worst],
    ]


def draw(panels: dict[str, list[np.ndarray]], path: Path) -> None:
    """A row for each tissue."""
    figure, axes = plt.subplots(len(panels), 3, figsize=(11, 3.2 * len(panels)), layout="constrained", squeeze=False)
    for row, (name, (coords, owner, factor, difference)) in zip(axes, panels.items(), strict=True):
        low, high = coords.min(0), coords.max(0)
        shown = np.abs(coords[:, 1] - (low[1] + high[1]) / 2) <= (high[0] - low[0]) / 2  # a square in the middle
        styles = {"cmap": "Set3"}, {"vmax": np.quantile(factor, 0.99)}, {"cmap": "RdBu_r", "vmin": -0.2, "vmax": 0.2}
        titles = f"{name}: tiles", "the factor with the worst ratio", "less that of one shard, in sd"
        for ax, values, style, title in zip(row, (owner, factor, difference), styles, titles, strict=True):
            marks = ax.scatter(*coords[shown].T, c=values[shown], s=1e5 / shown.sum(), linewidths=0, **style)
            ax.set(title=title, aspect="equal", xticks=[], yticks=[])
        figure.colorbar(marks, ax=row[-1], shrink=0.8)
    figure.supxlabel("Data: 10x Genomics (Xenium); Mantri et al. 2024 (Slide-seq); a simulation", size="small")
    figure.savefig(path, dpi=80)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder with xenium_brain.h5ad and slideseq_ovary.h5ad")
    parser.add_argument("--picture", type=Path)
    options = parser.parse_args()
    cases = {
        "Xenium × 5": (load(options.data / "xenium_brain.h5ad", 5)[0], "nsfh", 20, "auto"),
        "Slide-seq × 3": (load(options.data / "slideseq_ovary.h5ad", 3)[0], "nsfh", 12, "auto"),
        "shallow bins": (shallow_and_smooth(), "nsf", 6, None),
    }
    with threads.using(None):
        results = {name: compare(*case) for name, case in cases.items()}
    show("Seams", pd.DataFrame({"data": name} | row for name, (row, _) in results.items()))
    if options.picture:
        draw({name: panel for name, (_, panel) in results.items()}, options.picture)


if __name__ == "__main__":
    main()
