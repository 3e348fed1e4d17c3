"""Time and peak memory with a simulated atlas on disk: a million cells, 30,000 genes and 100 types.

    python benchmarks/atlas.py FOLDER [N_CELLS]

The atlas takes 12 GB in a temporary folder inside FOLDER. Each line is a process of its own. It needs Linux.
"""

import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import scipy.sparse as sp
from common import hardware, show

N_GENES, N_TYPES, N_SPOTS, DEPTH, DISTINCT = 30_000, 100, 1024, 2700, 10_000
BACKED, LAZY = "ad.read_h5ad('atlas.h5ad', backed='r')", "ad.experimental.read_lazy('atlas.h5ad')"
CALLS = {
    "tl.deconvolve, backed": f"nsf.tl.deconvolve(ad.read_h5ad('slide.h5ad'), {BACKED}, progress=False)",
    "tl.annotate, backed": f"nsf.tl.annotate(ad.read_h5ad('slide.h5ad'), {BACKED})",
    "tl.annotate, lazy": f"nsf.tl.annotate(ad.read_h5ad('slide.h5ad'), {LAZY})",
    "nsf fit --reference": "assert not main('fit slide.h5ad -o out.h5ad -q --reference atlas.h5ad'.split())",
}


def simulate(folder: Path, n_cells: int) -> None:
    """The atlas repeats some thousand cells, in a random order. The slide has ten of the types, and a fit."""
    import nsf

    rng, var = np.random.default_rng(0), pd.DataFrame(index=[f"Gene{j}" for j in range(N_GENES)])
    profiles = rng.lognormal(0, 2, N_GENES) * np.where(rng.random((N_TYPES, N_GENES)) < 0.01, 20, 1)
    profiles /= profiles.sum(1, keepdims=True)
    by_type = [sp.csr_matrix(rng.multinomial(DEPTH, each, DISTINCT // N_TYPES), dtype="f4") for each in profiles]
    cells, rows = sp.vstack(by_type, format="csr"), rng.integers(DISTINCT, size=n_cells)
    types = pd.Categorical.from_codes(rows * N_TYPES // DISTINCT, [f"type {i}" for i in range(N_TYPES)])
    ad.AnnData(obs=pd.DataFrame({"cell_type": types}).rename(index=str), var=var).write_h5ad(folder / "atlas.h5ad")
    with h5py.File(folder / "atlas.h5ad", "a") as file:
        ad.io.write_elem(file, "X", cells[rows[:DISTINCT]], dataset_kwargs={"indptr_dtype": "int64"})
        for start in range(DISTINCT, n_cells, DISTINCT):
            ad.io.sparse_dataset(file["X"]).append(cells[rows[start : start + DISTINCT]])
    counts = sp.csr_matrix(rng.poisson(5000 * rng.dirichlet(np.full(10, 0.3), N_SPOTS) @ profiles[:10]), dtype="f4")
    slide = ad.AnnData(counts, var=var, obsm={"spatial": np.column_stack(np.divmod(np.arange(N_SPOTS), 32))})
    nsf.tl.pnmf(slide, 10, progress=False)
    slide.write_h5ad(folder / "slide.h5ad")
    size = (folder / "atlas.h5ad").stat().st_size / 1e9
    print(f"{n_cells:,} cells of {cells.nnz // DISTINCT:,} nonzeros, {size:.1f} GB; {N_SPOTS:,} spots; {hardware()}")


def measure(call: str, folder: Path) -> dict[str, float]:
    """Unlike `ru_maxrss`, the peak in /proc does not start at this process's."""
    code = f"import anndata as ad, nsf\nfrom nsf._cli import main\n{call}\nprint(open('/proc/self/status').read())"
    start = time.perf_counter()
    status = subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True)
    return {"seconds": time.perf_counter() - start, "peak GB": int(status.split("VmHWM:")[1].split()[0]) * 1024e-9}


if __name__ == "__main__":
    with TemporaryDirectory(dir=sys.argv[1]) as name:
        simulate(Path(name), int(sys.argv[2]) if sys.argv[2:] else 1_000_000)
        show(
            "An atlas on disk",
            pd.DataFrame({"call": title} | measure(call, Path(name)) for title, call in CALLS.items()),
        )
