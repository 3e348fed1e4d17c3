"""Fits on a Dask cluster of two local worker processes: the tasks of a round, a killed worker, and the client's memory.

    python benchmarks/cluster.py DATA_FOLDER

The tissues are those of `scale.py`. The client's process also runs the scheduler. Run nothing else meanwhile.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import psutil
from common import hardware, show
from distributed import Client, LocalCluster
from performance import isolated, peak_gb
from scale import QUIET, compile_loops, timed, write_copies

import nsf
from nsf._core.methods.neighbors import sharding
from nsf._core.methods.neighbors.solver import NeighborsSolver

PARTS = ("tasks", "memory")
IDLE = 20  # seconds


@contextmanager
def two_workers() -> Iterator[Client]:
    """On the loopback interface."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        yield client


def lazy(stored: Path) -> ad.AnnData:
    """With the counts as a Dask array."""
    file = h5py.File(stored)
    counts = ad.experimental.read_elem_lazy(file["X"], (32768, -1))
    return ad.AnnData(counts, obsm=ad.io.read_elem(file["obsm"]))


def tasks(stored: Path, n_shards: int, kill: bool) -> dict:
    """Against two threads. The tasks are all that the scheduler is given in a round."""
    adata, advance, by_round = lazy(stored), NeighborsSolver.advance, []
    sharding._TILE_ROWS = (-(-adata.n_obs // n_shards),) * 2

    def watched(solver: Any) -> None:
        if kill and len(solver.elbo) == 10:
            psutil.Process(min(client.run(os.getpid).values())).kill()
        before = client.cluster.scheduler.n_tasks
        advance(solver)
        by_round.append(client.cluster.scheduler.n_tasks - before)

    with two_workers() as client, mock.patch.object(NeighborsSolver, "advance", watched):
        seconds = timed(nsf.tl.nsfh, adata, 20, n_spatial=10, **QUIET)
    row = {"shards": n_shards, "killed": kill, "tasks in a round": np.median(by_round), "seconds": seconds}
    row["on threads"] = timed(nsf.tl.nsfh, backed := ad.read_h5ad(stored, backed="r"), 20, n_spatial=10, **QUIET)
    return row | {"difference": np.abs(adata.obsm["X_nsfh"] / backed.obsm["X_nsfh"] - 1).max()}


def client_memory(stored: Path) -> dict:
    """In a fit with a `factor_store`. The peak has all that the client has imported.

    The scheduler is in its process, and takes CPU time whether it has work or not. That is measured afterwards.
    """
    with tempfile.TemporaryDirectory() as folder, two_workers() as client:
        adata, began = lazy(stored), time.process_time()
        store = Path(folder) / "factors.zarr"
        seconds = timed(nsf.tl.nsfh, adata, 36, n_spatial="auto", factor_store=store, **QUIET)
        spent = time.process_time() - began
        row = {"cells": adata.n_obs, "seconds": seconds, "tasks": client.cluster.scheduler.n_tasks}
        time.sleep(2)  # while the scheduler forgets the fit
        began = time.process_time()
        time.sleep(IDLE)
        idle = (time.process_time() - began) / IDLE * seconds
        return row | {"CPU seconds": round(spent, 1), "of them, idle": round(idle, 1), "peak GB": peak_gb()}


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder with xenium_brain.h5ad")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--copies", nargs=2, type=int, default=[6, 30], help="for the client's memory")
    options = parser.parse_args()
    print(hardware())
    isolated(compile_loops, xenium := options.data / "xenium_brain.h5ad")
    with tempfile.TemporaryDirectory() as folder:

        def stored(copies: int) -> Path:
            isolated(write_copies, xenium, copies, target := Path(folder) / "copies.h5ad")
            return target

        if "tasks" in options.parts:
            cases = [(4, False), (16, False), (16, True)]
            show("Two copies, 20 factors", pd.DataFrame(isolated(tasks, stored(2), *case) for case in cases))
        if "memory" in options.parts:
            table = pd.DataFrame(isolated(client_memory, stored(n)) for n in options.copies)
            table["kB for each further cell"] = 1e6 * table["peak GB"].diff() / table["cells"].diff()
            table["tasks for 1,000"] = 1e3 * table["tasks"].diff() / table["cells"].diff()
            table["µs for each"] = 1e6 * table["CPU seconds"].diff() / table["cells"].diff()
            table["of them, idle µs"] = 1e6 * table["of them, idle"].diff() / table["cells"].diff()
            show("The client, 36 factors", table)


if __name__ == "__main__":
    main()
