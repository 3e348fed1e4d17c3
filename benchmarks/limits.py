"""Each stated limit, tried from beyond in a process that has 2 GB more than it began with and 20 CPU seconds. Linux.

python benchmarks/limits.py
"""

import gzip
import logging
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import psutil
from anndata import AnnData
from common import show

import nsf

RNG, GEM = np.random.default_rng(0), b"geneID\tx\ty\tMIDCount\n"


def cells(n, n_genes=40):
    """With a column that has a value of its own in each."""
    counts = RNG.poisson(0.3 + 3 * (np.arange(n_genes) % 2 == np.arange(n)[:, None] % 2)).astype(np.float32)
    obs = pd.DataFrame({"cell": np.arange(n), "treated": np.arange(n) < n / 2}).rename(index=str)
    return AnnData(counts, obs, obsm={"spatial": RNG.random((n, 2))})


def read(files):
    """A folder with these contents."""
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        nsf.read(folder)


def matrix(sizes):
    """One whose header claims these."""
    lists = {"features.tsv": b"E\tA\n", "barcodes.tsv": b"a\n", "cells.csv": b"cell_id,x_centroid,y_centroid\na,0,0\n"}
    read(lists | {"matrix.mtx": b"%%MatrixMarket matrix coordinate integer general\n" + sizes + b"\n1 1 1\n"})


def claimed_shape():
    """Of 4 TB, in a file of some kB."""
    with tempfile.TemporaryDirectory() as folder:
        cells(9).write_h5ad(path := Path(folder, "a.h5ad"))
        with h5py.File(path, "r+") as file:
            file.create_dataset("layers/huge", (10**6, 10**6), "f4", chunks=True)
        nsf.read(path)


def far_cell():
    """At 10³⁰."""
    (adata := cells(400)).obsm["spatial"][0] = 1e30
    nsf.tl.nsfh(adata)


def many_types():
    """2,000, for 100 spots."""
    adata = cells(100, 2000)
    nsf.tl.deconvolve(adata, pd.DataFrame(RNG.gamma(0.3, 1, (2000, 2000)), adata.var_names))


def many_samples():
    """Each of 6,000 cells."""
    nsf.tl.differential(nsf.tl.pnmf(cells(6000), 2, progress=False, copy=True), "treated", sample_key="cell")


TRIALS = {
    "a line of 2 GB": lambda: read({"a.gem.gz": gzip.compress(GEM) + gzip.compress(b"A" * 10**7) * 200}),
    "2 GB of empty lines": lambda: read({"a.gem.gz": gzip.compress(GEM) + gzip.compress(b"\n" * 10**7) * 200}),
    "a million columns": lambda: read({"a.gem": GEM[:-1] + b"\ta" * 10**6 + b"\nA\t1\t1\t1\n"}),
    "10¹² entries in a header": lambda: matrix(b"1 1 1000000000000"),
    "10¹² barcodes in a header": lambda: matrix(b"1 1000000000000 1"),
    "a shape that HDF5 claims": claimed_shape,
    "a spot of a chip at 10³⁰": lambda: read({"a.gem": GEM + b"A\t1e30\t1\t1\n"}),
    "a cell at 10³⁰": far_cell,
    "200,000 sections": lambda: nsf.tl.nsfh(cells(200_000), library_key="cell"),
    "200,000 batches": lambda: nsf.tl.nsfh(cells(200_000), batch_key="cell"),
    "2,000 types": many_types,
    "6,000 samples": many_samples,
    "2,000 factors": lambda: nsf.tl.nsfh(cells(3000, 3000), 2000),
    "10⁹ starts": lambda: nsf.methods.Neighbors(n_starts=10**9),
    "10⁹ runs": lambda: nsf.tl.stability(nsf.tl.pnmf(cells(99), 2, progress=False, copy=True), n_runs=10**9),
    "10⁶ jobs": lambda: nsf.tl.nsfh(cells(99), n_jobs=10**6),
    "a simulation of 10¹⁰ spots": lambda: nsf.datasets.quilt(side=10**5),
}


def capped(name, pipe):
    """Send what happened, the CPU seconds and the peak MB."""
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2 * 10**9,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
    try:
        TRIALS[name]()
        outcome = "accepted"
    except (ValueError, MemoryError) as error:
        outcome = str(error)
    pipe.send((outcome, time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000))


logging.getLogger("nsf").setLevel("ERROR")
nsf.tl.pnmf(cells(99), 2, progress=False)  # compiles
rows = []
for trial in TRIALS:
    receiver, sender = multiprocessing.Pipe(duplex=False)
    (process := multiprocessing.get_context("fork").Process(target=capped, args=(trial, sender))).start()
    process.join()
    rows.append((trial, *(receiver.recv() if receiver.poll() else (f"DIED with {process.exitcode}", None, None))))
show("Limits", pd.DataFrame(rows, columns=["input", "outcome", "CPU seconds", "peak MB"]))
