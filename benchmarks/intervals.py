"""How often the 90% interval of a factor holds the truth, on simulations at three depths.

    python benchmarks/intervals.py [FOLDER] [--inducing]

The folder has the simulations of the paper's authors, as authors_ggblocks.h5ad and authors_quilt.h5ad.
"""

import argparse
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
from common import hardware, show
from scipy.stats import norm
from sklearn.gaussian_process.kernels import Matern

import nsf
from nsf._core.model.postprocess import match

DEPTHS = (30, 300, 3000)
SEEDS = (10, 11, 12)
BACKGROUND, SHAPE = 0.1, 10  # of the paper's simulations

Truth = tuple[np.ndarray, np.ndarray, np.ndarray, int]  # coordinates, factors, loadings, and how many are spatial


def shapes(name: str, n_nonspatial: int, seed: int) -> Truth:
    """The paper's recipe. Each factor includes the background that its genes have."""
    adata = getattr(nsf.datasets, name)(n_nonspatial=n_nonspatial, rng=seed)
    loadings = adata.varm["true_loadings"]
    return adata.obsm["spatial"], adata.obsm["true_factors"] * loadings.max(0) + BACKGROUND, 1.0 * (loadings > 0), 4


def fields(seed: int) -> Truth:
    """Three Gaussian processes and two independent lognormal factors, which share their genes."""
    rng, coords = np.random.default_rng(seed), nsf.datasets.ggblocks(side=24).obsm["spatial"]
    root = np.linalg.cholesky(Matern(4, nu=1.5)(coords) + 1e-8 * np.eye(len(coords)))
    logs = np.hstack([root @ rng.normal(size=(len(coords), 3)), rng.normal(size=(len(coords), 2))])
    return coords, np.exp(logs), rng.dirichlet([0.2] * 5, 200), 3


def simulated(truth: Truth, depth: float, seed: int, *, overdispersed: bool) -> tuple[ad.AnnData, np.ndarray]:
    """With so many counts in an average spot."""
    (coords, factors, loadings, _), rng = truth, np.random.default_rng(seed)
    mean = factors @ loadings.T
    mean *= depth / mean.sum(1).mean()
    counts = rng.poisson(mean * rng.gamma(SHAPE, 1 / SHAPE, mean.shape) if overdispersed else mean)
    return ad.AnnData(counts.astype(np.float32), obsm={"spatial": coords}), factors


def coverage(adata: ad.AnnData, truth: np.ndarray, **options: Any) -> float:
    """Of the central 90% of the lognormal with the reported mean and standard deviation."""
    nsf.tl.nsfh(adata, truth.shape[1], size_factors=None, progress=False, **options)
    partners = match(truth, adata.obsm["X_nsfh"])[0]
    mean, sd = (nsf.get.factors(adata, stat=stat).to_numpy()[:, partners] for stat in ("mean", "sd"))
    variance = np.log1p((sd / mean) ** 2)
    z = (np.log(truth / truth.sum(0) / mean) + variance / 2) / np.sqrt(variance)
    return float(np.mean(np.abs(z) < norm.ppf(0.95)))


def by_depth(
    name: str, make: Callable[[int], Truth], calls: dict[str, dict[str, Any]], seeds: tuple[int, ...]
) -> dict[str, Any]:
    """The means over the seeds."""
    row: dict[str, Any] = {"data": name}
    for label, options in calls.items():
        for depth in DEPTHS:
            found = []
            for seed in seeds:
                truth = make(seed)
                roles = {"n_spatial": truth[3]} if label != "default" else {}
                data = simulated(truth, depth, seed, overdispersed=make is not fields)
                found.append(coverage(*data, **roles, **options))
            row[f"{label}, {depth}"] = round(float(np.mean(found)), 2)
    return row


def of_authors(path: Path) -> dict[str, Any]:
    """Their own counts, whole and thinned. The true levels are the means inside and outside the shapes."""
    source, row = ad.read_h5ad(path), {"data": path.stem}
    counts, shapes = np.asarray(source.layers["counts"], int), source.obsm["spfac"]
    members = source.varm["spload"] > 0
    inside = (shapes @ members.T) > 0
    truth = np.where(shapes > 0, counts[inside].mean(), counts[~inside].mean())
    for depth in (30, 300, round(counts.sum(1).mean())):
        thinned = np.random.default_rng(0).binomial(counts, min(depth / counts.sum(1).mean(), 1))
        adata = ad.AnnData(thinned.astype(np.float32), obsm={"spatial": source.obsm["spatial"]})
        row[str(depth) if depth <= 300 else "all"] = round(coverage(adata, truth), 2)
    return row


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument(
        "--inducing", action="store_true", help="the inducing method instead, on one seed of the shapes"
    )
    options = parser.parse_args()
    logging.getLogger("nsf").setLevel("ERROR")
    print(hardware())
    makers: dict[str, Callable[[int], Truth]] = {
        f"{name}{', with nonspatial factors' * bool(n)}": partial(shapes, name, n)
        for n in (0, 3)
        for name in ("ggblocks", "quilt")
    }
    if options.inducing:
        inducing = {"inducing": {"method": nsf.methods.Inducing(n_points=300)}}
        rows = [by_depth(name, makers[name], inducing, SEEDS[:1]) for name in ("ggblocks", "quilt")]
    else:
        calls: dict[str, dict[str, Any]] = {"default": {}, "paper": {}}
        rows = [by_depth(name, make, calls, SEEDS) for name, make in (makers | {"fields": fields}).items()]
    show("Coverage of 90% intervals", pd.DataFrame(rows))
    if options.folder:
        paths = (options.folder / f"authors_{name}.h5ad" for name in ("ggblocks", "quilt"))
        show("The authors' simulations", pd.DataFrame(map(of_authors, paths)))


if __name__ == "__main__":
    main()
