"""Simulated single cells whose molecules spill."""

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree

N_TYPES, N_MARKERS = 5, 10
RAISED = "g1"  # a marker of the first type, which it triples beside the second
SILENT = slice(-8, None)  # genes that no cell makes


def cells(n=2500, spill=0.16, *, islet=True, background=0.0, n_axes=2, depth=60, overlap=0.02, program=0.0, rng=0):
    """Four types are scattered, and the last lies in a disk if `islet`.

    `obs` has the `type`, `layers["own"]` the counts that each cell made and kept, and `layers["made"]` all it made.
    Each molecule that spills goes to one of the four nearest cells. A background is a wave along the first axis.
    """
    rng, n_genes = np.random.default_rng(rng), (N_TYPES + 2) * N_MARKERS
    places = rng.random((n, n_axes)) * n ** (1 / n_axes) * 10
    types = rng.choice(N_TYPES - islet, n)
    if islet:
        types[np.argsort(np.linalg.norm(places - places.mean(0), axis=1))[: n // 8]] = N_TYPES - 1
    neighbors = KDTree(places).query(places, range(2, 6))[1]
    profiles = overlap + (np.arange(n_genes) // N_MARKERS == np.arange(N_TYPES + 1)[:, None])
    profiles[:, SILENT] = 0
    means = profiles[types] + program * rng.exponential(size=(n, 1)) * profiles[-1]
    means *= rng.lognormal(np.log(depth), 0.4, (n, 1)) / means.sum(1, keepdims=True)
    is_beside = (types == 0) & (types[neighbors] == 1).any(1)
    means[is_beside, 1] *= 3
    made = rng.poisson(means)
    own = made - (moved := rng.binomial(made, spill))
    counts = own.copy()
    parts = rng.multinomial(moved, rng.dirichlet([2.0, 1.5, 1.0, 0.5], (n, 1)))
    np.add.at(counts, neighbors, parts.swapaxes(1, 2))
    wave = 1 + 0.9 * np.sin(2 * np.pi * places[:, :1] / places.max())
    counts += rng.poisson(background * depth * wave * rng.lognormal(0, 0.3, n_genes) / n_genes)
    return ad.AnnData(
        sp.csr_matrix(counts, dtype=np.float32),
        pd.DataFrame({"type": types, "is_beside": is_beside}, [f"c{i}" for i in range(n)]),
        pd.DataFrame(index=[f"g{j}" for j in range(n_genes)]),
        obsm={"spatial": places},
        layers={"own": own, "made": made},
    )


def markers(adata, counts):
    """The sums of the markers of each cell's own type, and of the other types'."""
    of_type = np.arange(adata.n_vars) // N_MARKERS
    is_own, dense = of_type == adata.obs["type"].to_numpy()[:, None], sp.csr_array(counts).toarray()
    return dense[is_own].sum(), dense[~is_own & (of_type < N_TYPES)].sum()
