"""Millions of cells: time and memory.

    python benchmarks/scale.py DATA_FOLDER

The tissues are copies of the Xenium section, side by side. Every fit runs in a process of its own, after a smaller one
that loads the compiled code. 300 copies need 12 GB in the temporary folder. Run nothing else meanwhile.
"""

import argparse
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import anndata as ad
import numpy as np
import pandas as pd
from common import hardware, show
from performance import SECTIONS, deviance, isolated, load, peak_gb, side_by_side

import nsf

PARTS = ("nb", "million", "auto", "streamed", "stages")
QUIET = {"mask_var": None, "progress": False}
GRADED = {"n_spatial": "auto"}


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    """Seconds."""
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        function(*arguments, **options)
    return round(time.perf_counter() - began, 1)


def training_deviance(adata: ad.AnnData, n_rows: int) -> float:
    """Mean Poisson deviance at the first cells."""
    from sklearn.metrics import mean_poisson_deviance

    observed, totals = adata.X[:n_rows].toarray(), adata.uns["nsfh"]["model"]["size_factors"][:n_rows, None]
    first = ad.AnnData(obs=adata.obs[:n_rows], var=adata.var, varm=dict(adata.varm), uns=adata.uns)
    first.obsm["X_nsfh"] = adata.obsm["X_nsfh"][:n_rows]
    return mean_poisson_deviance(observed.ravel(), np.maximum(nsf.tl.predict(first).X * totals, 1e-9).ravel())


def compile_loops(path: Path) -> dict:
    """Once, so that no measured process has to."""
    timed(nsf.tl.nsfh, load(path)[1], **QUIET)
    return {}


def measure(adata: ad.AnnData, test: ad.AnnData, n_factors: int, **options: Any) -> dict:
    """One fit of NSFH."""
    options = {"n_spatial": n_factors // 2} | options
    timed(nsf.tl.nsfh, test[:300].copy(), n_factors, **QUIET, **options)
    began, seconds = time.process_time(), timed(nsf.tl.nsfh, adata, n_factors, **QUIET, **options)
    row = {"cells": adata.n_obs, "passes": len(adata.uns["nsfh"]["elbo"]), "seconds": seconds}
    row |= {"CPU seconds": round(time.process_time() - began, 1), "peak GB": round(peak_gb(), 2)}
    return row | {"deviance": f"{training_deviance(adata, 20_000):.4f}", "held out": f"{deviance(adata, test):.4f}"}


def in_memory(path: Path, copies: int, n_factors: int, options: dict) -> dict:
    """The peak includes the input."""
    return measure(*load(path, copies), n_factors, **options)


def write_copies(path: Path, copies: int, target: Path) -> dict:
    """The tissue of `load`, without ever holding its counts."""
    import h5py

    parts, coords = side_by_side(ad.read_h5ad(path), copies)
    obs, var = (pd.DataFrame(index=pd.Index(np.arange(n).astype(str), object)) for n in (len(coords), parts[0].n_vars))
    ad.AnnData(obs=obs, var=var, obsm={"spatial": coords}).write_h5ad(target)
    with h5py.File(target, "a") as file:
        ad.io.write_elem(file, "X", parts[0].X, dataset_kwargs={"indptr_dtype": np.int64, "chunks": (2**18,)})
        for part in parts[1:]:
            ad.io.sparse_dataset(file["X"]).append(part.X)
    return {}


def streamed(path: Path, stored: Path) -> dict:
    """A fit from a backed file, and the tools after it, each with the peak so far."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    adata, test = ad.read_h5ad(stored, backed="r"), load(path)[1]
    print(row := measure(adata, test, 20), flush=True)
    tools = {
        "predict 5 genes": lambda: nsf.tl.predict(adata, genes=adata.var_names[:5]),
        "domains": lambda: nsf.tl.domains(adata, 15),
        "plot 20 factors": lambda: nsf.pl.factors(adata, show=False)[0].figure.savefig(stored.with_suffix(".png")),
    }
    return row | {name: f"{timed(tool)} s, {peak_gb():.1f} GB" for name, tool in tools.items()}


def stages(path: Path) -> dict:
    """CPU microseconds for each cell of ten copies, on one core. The search's own short fits count as the search."""
    from nsf._core import fitting
    from nsf._core.methods.neighbors import observations, sharding, solver, spatial

    adata, seconds = load(path, 10)[0], Counter()
    watched = {
        "search": (fitting, "search"),
        "making shards": (sharding.Builder, "shards"),
        "passes": (observations.ObservedCounts, "passed"),
        "kernels": (spatial.Spatial, "scores"),
        "weights and variances": (spatial.Spatial, "renewed"),
        "steps": (spatial.Spatial, "step"),
    }
    for stage, (owner, name) in watched.items():
        setattr(owner, name, counted(getattr(owner, name), seconds, stage))
    with mock.patch.object(solver, "tiles_of", wraps=sharding.tiles_of) as cut:
        began = time.process_time()
        timed(nsf.tl.nsfh, adata, 36, n_jobs=1, **QUIET, **GRADED)
    seconds["all else"] = time.process_time() - began - seconds.total()
    halo = sum(len(tile.halo) for tile in sharding.tiles_of(*cut.call_args.args)) / adata.n_obs
    return {"halo": f"{halo:.0%}"} | {stage: round(1e6 * value / adata.n_obs, 1) for stage, value in seconds.items()}


def counted(function: Callable[..., Any], seconds: Counter, name: str) -> Callable[..., Any]:
    """The function, adding up its CPU time. Of nested ones, the outer gets it all."""

    def wrapper(*arguments: Any, **options: Any) -> Any:
        began, before = time.process_time(), seconds.copy()
        result = function(*arguments, **options)
        seconds.subtract(seconds - before)
        seconds[name] += time.process_time() - began
        return result

    return wrapper


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help=f"the folder with {', '.join(SECTIONS)} as .h5ad files")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--copies", nargs="+", type=int, default=[30, 300], help="to stream from disk")
    options = parser.parse_args()
    xenium, ovary = (options.data / f"{name}.h5ad" for name in ("xenium_brain", "slideseq_ovary"))
    print(hardware())
    isolated(compile_loops, xenium)
    if "nb" in options.parts:
        rows = [
            {"likelihood": name} | isolated(in_memory, ovary, 1, 12, {"likelihood": name}) for name in ("poisson", "nb")
        ]
        show("The ovary, 12 factors", pd.DataFrame(rows))
    if "million" in options.parts:
        rows = [{"cores": n} | isolated(in_memory, xenium, 30, 20, {"n_jobs": n}) for n in (2, 1)]
        show("30 copies, 20 factors", pd.DataFrame(rows))
    if "auto" in options.parts:
        rows = [
            {"factors": n_factors, "cores": n} | isolated(in_memory, xenium, 30, n_factors, {"n_jobs": n} | GRADED)
            for n_factors, n in [(36, 2), (36, 1), (72, 2)]
        ]
        show("30 copies, n_spatial='auto'", pd.DataFrame(rows))
    if "stages" in options.parts:
        show("Microseconds for each cell", pd.DataFrame([isolated(stages, xenium)]))
    if "streamed" in options.parts:
        rows = []
        for copies in options.copies:
            with tempfile.TemporaryDirectory() as folder:
                isolated(write_copies, xenium, copies, stored := Path(folder) / "copies.h5ad")
                rows.append(isolated(streamed, xenium, stored))
        show("From disk", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
