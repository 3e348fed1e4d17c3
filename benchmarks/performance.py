"""Time, memory and held-out deviance on real sections. `scale.py` has the large tissues.

    python benchmarks/performance.py DATA_FOLDER

Each file needs raw counts, `obsm["spatial"]` and a boolean `obs["held_out"]`. Every fit runs in a process of its own,
so that its peak memory is its own. Run nothing else meanwhile.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from common import hardware, show

import nsf
from nsf._core.model.postprocess import match

SECTIONS = ("visium_dlpfc", "slideseq_ovary", "xenium_brain")
WITH_AUTO = (*SECTIONS, "merfish_hypothalamus", "xenium_pancreas", "visium_hd_kidney")
PARTS = ("sections", "inducing", "auto", "pass")


def isolated(function: Callable[..., dict], *arguments: Any) -> dict:
    """Run in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gb() -> float:
    """Of this process so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def load(path: Path, copies: int = 1) -> tuple[ad.AnnData, ad.AnnData]:
    """The training spots, as copies side by side, and the held-out spots of the first copy."""
    adata = ad.read_h5ad(path)
    train, test = adata[~adata.obs["held_out"]].copy(), adata[adata.obs["held_out"]].copy()
    if copies > 1:
        parts, coords = side_by_side(adata, copies)
        train = ad.AnnData(sp.vstack([part.X for part in parts]), var=adata.var, obsm={"spatial": coords})
    return train, test


def side_by_side(adata: ad.AnnData, copies: int) -> tuple[list[ad.AnnData], np.ndarray]:
    """The parts of a tissue of copies, and its coordinates. Only the first copy lacks the held-out spots."""
    train, test = adata[~adata.obs["held_out"]].copy(), adata[adata.obs["held_out"]].copy()
    parts, places = [train] * copies + [test] * (copies - 1), [*range(copies), *range(1, copies)]
    step = 1.02 * np.ptp(adata.obsm["spatial"], axis=0)
    coords = [part.obsm["spatial"] + step * divmod(place, 6) for part, place in zip(parts, places, strict=True)]
    return parts, np.vstack(coords)


def median_depth(adata: ad.AnnData) -> float:
    """The counts of a spot whose size factor is 1."""
    return adata.X[:1].sum() / adata.uns["nsfh"]["model"]["size_factors"][0]


def deviance(adata: ad.AnnData, test: ad.AnnData) -> float:
    """Mean Poisson deviance at the held-out spots."""
    from sklearn.metrics import mean_poisson_deviance

    observed = test.X.toarray()
    depth = observed.sum(1, keepdims=True) / median_depth(adata)
    expected = np.maximum(nsf.tl.predict(adata, test.obsm["spatial"]).X * depth, 1e-9)
    return mean_poisson_deviance(observed.ravel(), expected.ravel())


def measure(path: Path, n_factors: int, method: Any = "auto", settle: bool = False) -> dict:
    """One fit of NSFH, after a small one that loads the compiled code."""
    train, test = load(path)
    options = {"n_spatial": (n_factors + 1) // 2, "mask_var": None, "progress": False}
    nsf.tl.nsfh(train[:300].copy(), n_factors, **options)
    began = time.perf_counter()
    nsf.tl.nsfh(train, n_factors, method=method, **options)
    seconds, n_passes = time.perf_counter() - began, len(train.uns["nsfh"]["elbo"])
    row = {"data": path.stem, "cells": train.n_obs, "passes": n_passes}
    row |= {"seconds": round(seconds, 1), "peak GB": round(peak_gb(), 2), "held-out deviance": deviance(train, test)}
    if method == "auto":
        # A pass has three products over the nonzeros, each with a multiplication and an addition for every factor.
        row["floor"] = round(n_passes * 6 * train.X.nnz * n_factors / multiply_rate(), 2)
    if settle:
        longer = nsf.methods.Neighbors(max_iter=5 * n_passes, tol=0)
        with warnings.catch_warnings(action="ignore"):
            settled = nsf.tl.nsfh(train, n_factors, method=longer, copy=True, **options)
        row["median r"] = np.median(match(settled.obsm["X_nsfh"], train.obsm["X_nsfh"])[1])
    return row


def with_auto(path: Path) -> dict:
    """The call that the README begins with, on the whole file."""
    nsf.tl.nsfh(nsf.datasets.quilt(), "auto", progress=False)
    adata, began = ad.read_h5ad(path), np.array([time.perf_counter(), time.process_time()])
    nsf.tl.nsfh(adata, "auto", progress=False)
    seconds, cpu = np.round([time.perf_counter(), time.process_time()] - began, 1)
    row = {"data": path.stem, "cells": adata.n_obs, "genes": adata.n_vars, "factors": adata.obsm["X_nsfh"].shape[1]}
    row |= {"passes": len(adata.uns["nsfh"]["elbo"]), "seconds": seconds, "CPU seconds": cpu}
    return row | {"peak GB": round(peak_gb(), 2)}


def nmf(path: Path) -> dict:
    """200 iterations of scikit-learn's KL NMF on the dense matrix."""
    from sklearn.decomposition import NMF

    counts = load(path)[0].X.toarray().astype(np.float32)
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        NMF(12, beta_loss="kullback-leibler", solver="mu", init="nndsvda", max_iter=200, tol=0).fit(counts)
    return {"NMF seconds": round(time.perf_counter() - began, 1)}


def best_seconds(work: Callable[[], Any]) -> float:
    """Of five runs."""
    import timeit

    return min(timeit.repeat(work, number=1, repeat=5))


def multiply_rate() -> float:
    """float32 operations a second in a large matrix product, on all cores."""
    square = np.ones((2000, 2000), np.float32)
    return 2 * 2000**3 / best_seconds(lambda: square @ square)


def sparse_or_dense(density: float) -> dict:
    """One pass on one core: the compiled loop, and the same arithmetic on dense cache-sized blocks through BLAS."""
    from threadpoolctl import threadpool_limits

    from nsf._core.counts.allocation import allocate
    from nsf._core.counts.blocks import from_block
    from nsf._core.runtime.lanes import padded

    rng = np.random.default_rng(0)
    counts = sp.csr_array((rng.random((4096, 2000)) < density).astype(np.float32))
    factors, loadings = padded(rng.random((4096, 12))), padded(rng.random((2000, 12)))
    block = from_block(counts)
    pieces = [(counts[start : start + 64], factors[start : start + 64]) for start in range(0, 4096, 64)]

    def dense() -> None:
        for piece, own in pieces:
            y, rates = piece.toarray(), own @ loadings.T
            np.vdot(y, np.log(rates))
            y /= rates
            _ = y @ loadings, y.T @ own

    with threadpool_limits(1):
        seconds = {
            "sparse ms": best_seconds(lambda: allocate(block, factors, loadings)),
            "dense ms": best_seconds(dense),
        }
    return {"density": density} | {name: round(1e3 * value) for name, value in seconds.items()}


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help=f"the folder with {', '.join(WITH_AUTO)} as .h5ad files")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--inducing", nargs="+", choices=SECTIONS, default=SECTIONS[:1], help="sections for that method"
    )
    options = parser.parse_args()
    paths = {name: options.data / f"{name}.h5ad" for name in SECTIONS}
    print(f"{hardware()}; matrix products at {multiply_rate() / 1e9:.0f} GFLOP/s")

    if "sections" in options.parts:
        table = pd.DataFrame(isolated(measure, path, 12, "auto", True) | isolated(nmf, path) for path in paths.values())
        show("12 factors", table.assign(ratio=(table["seconds"] / table["NMF seconds"]).round(2)))
    if "inducing" in options.parts:
        method = nsf.methods.Inducing(n_points=500)
        rows = [isolated(measure, paths[name], 12, method) for name in options.inducing]
        show("12 factors, 500 inducing points", pd.DataFrame(rows))
    if "auto" in options.parts:
        show("auto", pd.DataFrame(isolated(with_auto, options.data / f"{name}.h5ad") for name in WITH_AUTO))
    if "pass" in options.parts:
        show("Sparse or dense", pd.DataFrame(map(sparse_or_dense, (0.1, 0.3, 0.6, 1.0))))


if __name__ == "__main__":
    main()
