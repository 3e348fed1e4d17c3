"""Time and memory of `nsf.read` on simulated files of a usual size and of ten times that, beside `pandas.read_csv`.

python benchmarks/readers.py [KIND ...]

Each is read in a new process that has read a small file first, so imports count for neither. pandas reads the same
text tables and does nothing else; nsf also checks them, reads any matrix beside them, and joins or sums them.
"""

import json
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import scipy.sparse as sp
from scipy.io import mmwrite

import nsf
from nsf._adata.files.readers import columns

RNG = np.random.default_rng(0)


def cells(n, ids, axes):
    """With as many columns as the vendors write."""
    floats = {name: RNG.random(n) * 1e4 for name in (*axes, "cell_area", "nucleus_area")}
    return pd.DataFrame(ids | floats | {f"count_{i}": RNG.poisson(100 / 10**i, n) for i in range(5)})


def matrix(folder, barcodes):
    """Of one count in each cell, so that the table beside it decides the time."""
    folder.mkdir()
    mmwrite(folder / "matrix.mtx", sp.coo_array(np.ones((1, len(barcodes)), int)))
    (folder / "features.tsv").write_text("E1\tA\tGene Expression\n")
    (folder / "barcodes.tsv").write_text("\n".join(barcodes))


def counts(n, n_genes):
    """Mostly zeros."""
    return pd.DataFrame(RNG.poisson(0.15, (n, n_genes)).astype(np.int8)).add_prefix("gene_")


def xenium(folder, n):
    """A table of cells."""
    matrix(folder / "cell_feature_matrix", ids := [f"{i:08x}-1" for i in range(n)])
    cells(n, {"cell_id": ids}, ["x_centroid", "y_centroid"]).to_csv(folder / "cells.csv", index=False)


def visium(folder, n):
    """A table of positions."""
    matrix(folder / "filtered_feature_bc_matrix", ids := [f"s_008um_{i:010}-1" for i in range(n)])
    grid = dict(zip(["array_row", "array_col"], np.divmod(np.arange(n), 1000), strict=True))
    pixels = {f"pxl_{axis}_in_fullres": RNG.random(n) * 1e4 for axis in ("row", "col")}
    pd.DataFrame({"barcode": ids, "in_tissue": 1} | grid | pixels).to_csv(folder / "tissue_positions.csv", index=False)


def merscope(folder, n):
    """300 genes."""
    ids = 2**60 + np.arange(n)
    counts(n, 300).set_axis(ids).to_csv(folder / "cell_by_gene.csv", index_label="cell")
    table = cells(n, {"EntityID": RNG.permutation(ids)}, ["center_x", "center_y"])
    table.to_csv(folder / "cell_metadata.csv", index=False)


def cosmx(folder, n):
    """6,000 genes."""
    ids = dict(zip(["fov", "cell_ID"], np.add(np.divmod(np.arange(n), 1000), 1), strict=True))
    pd.concat([pd.DataFrame(ids), counts(n, 6000)], axis=1).to_csv(folder / "exprMat_file.csv", index=False)
    cells(n, ids, ["CenterX_global_px", "CenterY_global_px"]).to_csv(folder / "metadata_file.csv", index=False)


def gem(folder, n):
    """Rows of 20,000 genes."""
    x, y, gene = RNG.integers(0, [[10_000], [10_000], [20_000]], (3, n))
    table = pd.DataFrame({"geneID": np.char.add("gene_", np.sort(gene).astype(str)), "x": x, "y": y, "MIDCount": 1})
    table.to_csv(folder / "chip.gem", sep="\t", index=False)


USUAL = {xenium: 10**5, visium: 10**5, merscope: 10**5, cosmx: 5000, gem: 2 * 10**6}
READERS = {
    "nsf.read": nsf.read,
    "pandas": lambda folder: [
        pd.read_csv(path, sep="\t" if path.suffix == ".gem" else ",") for path in folder.glob("*.[cg][se][vm]")
    ],
    "the table alone": lambda folder: columns.read(folder / "cells.csv", ["cell_id"], ["x_centroid", "y_centroid"]),
}


def measure(reader, small, folder):
    """Seconds, and the MB that the process grew by."""
    READERS[reader](small)
    process, done = psutil.Process(), threading.Event()
    sizes, start = [process.memory_info().rss], time.perf_counter()

    def watch():
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    READERS[reader](folder)
    done.set()
    return time.perf_counter() - start, (max(sizes) - sizes[0]) / 1e6


def compare(write):
    """The best of three runs of each reader at each size."""
    with tempfile.TemporaryDirectory() as scratch:
        small, *folders = (Path(scratch, str(n)) for n in (200, USUAL[write], 10 * USUAL[write]))
        for folder in (small, *folders):
            folder.mkdir()
            write(folder, int(folder.name))
        for folder in folders:
            for reader in list(READERS)[: 3 if write is xenium else 2]:
                command = [sys.executable, __file__, "--measure", reader, small, folder]
                runs = [json.loads(subprocess.run(command, capture_output=True, check=True).stdout) for _ in range(3)]
                seconds, megabytes = np.min(runs, axis=0)
                print(
                    f"{write.__name__:9}{int(folder.name):>11,} rows  {reader:16}{seconds:6.2f} s {megabytes:6.0f} MB"
                )


if sys.argv[1:2] == ["--measure"]:
    print(json.dumps(measure(sys.argv[2], *map(Path, sys.argv[3:]))))
else:
    for each in USUAL:
        if each.__name__ in sys.argv or len(sys.argv) == 1:
            compare(each)
