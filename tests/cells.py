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


def tumor(n=4000, fold=3.0, *, rng=0):
    """A disk of "tumor" among "T", "B" and "stroma", whose molecules spill. `obs["away"]` is the distance from its rim.

    Each kind has ten markers. T cells multiply `hot` by `fold` beside the tumor. In all cells `wave` follows the first
    axis, and `halo` falls from the tumor's center.
    """
    rng, side = np.random.default_rng(rng), round(n**0.5)
    places = 10 * (np.indices((side, side)).reshape(2, -1).T + rng.uniform(-0.3, 0.3, (side**2, 2)))
    away = np.linalg.norm(places - 5 * side, axis=1) - 2.5 * side
    kinds = np.where(away < 0, 0, rng.integers(1, 4, len(places)))
    neighbors = KDTree(places).query(places, range(2, 8))[1]
    means = np.hstack([0.05 + 3.0 * (np.arange(40) // 10 == kinds[:, None]), np.full((len(places), 13), 1.5)])
    means[(kinds == 1) & (kinds[neighbors] == 0).any(1), -3] *= fold
    means[:, -2:] *= np.exp(np.column_stack([np.sin(places[:, 0] / 100), -away / (5 * side)]))
    made = rng.poisson(means * rng.lognormal(0, 0.3, (len(places), 1)))
    counts = made - (moved := rng.binomial(made, 0.2))
    np.add.at(counts, neighbors, rng.multinomial(moved, [0.3, 0.25, 0.2, 0.15, 0.05, 0.05]).swapaxes(1, 2))
    obs = pd.DataFrame({"kind": pd.Categorical.from_codes(kinds, ["tumor", "T", "B", "stroma"]), "away": away})
    var = pd.DataFrame(index=[*(f"g{j}" for j in range(50)), "hot", "wave", "halo"])
    return ad.AnnData(sp.csr_matrix(counts, dtype=np.float32), obs.rename(index=str), var, obsm={"spatial": places})


def patients(folds):
    """A `tumor` for each, all in one place. The second half is treated."""
    adata = ad.concat([tumor(2500, fold, rng=at) for at, fold in enumerate(folds)], label="patient", index_unique="-")
    adata.obs["treated"] = adata.obs["patient"].astype(int) >= len(folds) / 2
    return adata


def discoveries(table, *columns):
    return set(table.loc[table["padj"] < 0.05, list(columns)].itertuples(index=False, name=None))
