import logging
import os
import subprocess
import sys
import warnings

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax
from sklearn.gaussian_process.kernels import Matern

import nsf
from nsf._adata import inputs
from nsf._core.counts.blocks import Blocks
from nsf._core.methods.neighbors import sharding
from nsf._core.methods.neighbors.solver import NeighborsSolver
from nsf._core.model.dataset import _MANY_NONZEROS
from nsf._core.model.sampling import Size, on_sample, patches

EFFECTS = np.random.default_rng(0).lognormal(0, 0.6, 120)  # a batch effect for each gene of `small`
GC_THRESHOLD = 100_000  # by default the collector would walk the objects of TensorFlow and its like again and again
CORE_LIMITS = ("LOKY_MAX_CPU_COUNT", "OPENBLAS_NUM_THREADS")
ODD_NAMES = ["<script>", "=1+1", "SEPT2", "L2/3"]
KERNELS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "rbf": np.inf}  # with their smoothness


def small(rng=0, **options):
    return nsf.datasets.ggblocks(**{"side": 18, "n_genes": 120, "rng": rng} | options)


def fit(adata, n_factors=7, model="nsfh", **options):
    """With a number, NSFH is the paper's model here, which needs no search."""
    if model == "nsfh" and isinstance(n_factors, int):
        options = {"n_spatial": (n_factors + 1) // 2} | options
    return getattr(nsf.tl, model)(adata, n_factors, progress=False, copy=True, **options)


def dataset(adata, **options):
    """What the core is given: all genes, unless the options say otherwise."""
    defaults = dict.fromkeys(["table_key", "layer", "mask_var", "size_factors", "library_key", "batch_key"])
    defaults |= {"check_values": True, "spatial_key": "spatial", "spatial": True}
    return inputs.read(adata, **defaults | options).data


def sklearn_kernel(name, length_scale):
    return Matern(length_scale, nu=KERNELS[name])


def matched(truth, found, *, signed=True):
    """Correlations and partners of the true columns. Only a real-valued factor may have either sign."""
    correlation = np.corrcoef(truth.T, found.T)[: truth.shape[1], truth.shape[1] :]
    correlation = correlation if signed else np.abs(correlation)
    rows, partners = linear_sum_assignment(correlation, maximize=True)
    return correlation[rows, partners], partners


def first_is_quick(cases):
    """Parameters of which only the first runs in the quick loop."""
    first, *others = cases
    return [first, *(pytest.param(case, marks=pytest.mark.slow) for case in others)]


def spy(monkeypatch, owner, name):
    """The list that gets the positional arguments of each call of `owner.name`."""
    calls, function = [], getattr(owner, name)

    def recording(*arguments, **options):
        calls.append(arguments)
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, recording)
    return calls


def assert_same_fit(left, right, key="nsfh", rtol=1e-6):
    np.testing.assert_allclose(left.obsm[f"X_{key}"], right.obsm[f"X_{key}"], rtol=rtol)
    np.testing.assert_allclose(left.varm[f"{key}_loadings"], right.varm[f"{key}_loadings"], rtol=rtol, atol=rtol)


def two_sections(effects=None, **options):
    """The same programs in two sections that overlap in space, the second one mirrored."""
    first, second = small(**options), small(**options)
    mean = second.obsm["true_factors"] @ second.varm["true_loadings"].T + 0.2
    second.X = np.random.default_rng(1).poisson(mean * (1 if effects is None else effects)).astype(np.float32)
    second.obsm["spatial"] = second.obsm["spatial"].max() - second.obsm["spatial"]
    return ad.concat({"a": first, "b": second}, label="section", index_unique="-", merge="same")


def python(code, env=os.environ, **options):
    """In a new process, which has all cores as a user's does."""
    env = {name: value for name, value in env.items() if name not in CORE_LIMITS}
    code = f"import gc; gc.set_threshold({GC_THRESHOLD})\n{code}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=env, **options)
    assert done.returncode == 0, done.stderr
    return done


def assert_refused(adata, message, error=ValueError, **arguments):
    slots = [list(slot) for slot in (adata.obs, adata.var, adata.obsm, adata.varm, adata.uns)]
    with pytest.raises(error, match=message):
        nsf.tl.nsfh(adata, **{"n_factors": 3} | arguments)
    assert slots == [list(slot) for slot in (adata.obs, adata.var, adata.obsm, adata.varm, adata.uns)]


def fail_in_third_round(monkeypatch, error, in_shards=False):
    """Of a fit `in_shards`, a sample is fitted first, and does not fail."""
    advance = NeighborsSolver.advance

    def failing(solver):
        if len(solver.elbo) == 10 and (not solver.data.is_small or not in_shards):
            raise error
        advance(solver)

    monkeypatch.setattr(NeighborsSolver, "advance", failing)


def tiny(**options):
    return small(side=12, n_genes=40, **options)


def tasks_done(client):
    """How many tasks each worker of a Dask cluster has run, by its process id."""
    return dict(client.run(lambda dask_worker: (os.getpid(), dask_worker.state.executed_count)).values())


def on_a_grid(mean, shape=None):
    """Poisson or negative binomial counts with this mean, in the rows of a square grid."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(mean if shape is None else mean * rng.gamma(shape, 1 / shape, mean.shape))
    places = np.column_stack(np.divmod(np.arange(len(mean)), round(len(mean) ** 0.5)))
    return ad.AnnData(counts.astype(np.float32), obsm={"spatial": places.astype(float)})


def sample_of(data, most_rows=10**4, most_nonzeros=10**9):
    return on_sample(lambda sample: sample, data, patches(data, Size(most_rows, most_nonzeros)))


def plain(rng=0, **options):
    """As `small`, but the size factors come from the counts."""
    adata = small(rng, **options)
    del adata.obs["size_factor"]
    return adata


def with_features(adata, names, counts, **columns):
    """More columns after the genes. Each keyword is a column of `var`: the genes' value, and that of the others."""
    var = {name: [genes] * adata.n_vars + [others] * len(names) for name, (genes, others) in columns.items()}
    var = pd.DataFrame(var, index=[*adata.var_names, *names])
    return ad.AnnData(np.hstack([adata.X, counts], dtype=np.float32), obs=adata.obs, var=var, obsm=dict(adata.obsm))


def said(function, *arguments, **options):
    """The warnings and messages of a call."""
    lines, handler = [], logging.Handler()
    handler.emit = lambda record: lines.append(record.getMessage())
    logging.getLogger("nsf").addHandler(handler)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            function(*arguments, **options)
    finally:
        logging.getLogger("nsf").removeHandler(handler)
    lines += [str(each.message) for each in caught if each.category is UserWarning]
    return "\n".join(line for line in lines if "compiling" not in line)


def null_elements(path):
    """Those of an .h5ad file."""
    found = []
    with h5py.File(path) as file:
        file.visititems(lambda name, item: found.append(name) if item.attrs.get("encoding-type") == "null" else None)
    return found


def mixed_cells(n=1500, rng=0):
    """Single cells of four types. Each of three stripes has all types, in its own proportions: `obs["stripe"]`."""
    rng = np.random.default_rng(rng)
    places = rng.random((n, 2))
    stripes = np.digitize(places[:, 0], [0.45, 0.75])
    proportions = np.array([[6, 2, 1, 1], [1, 6, 1, 2], [1, 1, 6, 2]]) / 10
    types = (rng.random((n, 1)) > proportions.cumsum(1)[stripes, :-1]).sum(1)
    counts = rng.poisson(0.3 + 6 * (np.arange(40) // 10 == types[:, None]))
    obs = pd.DataFrame({"stripe": stripes, "type": types}, index=np.arange(n).astype(str))
    return ad.AnnData(counts.astype(np.float32), obs=obs, obsm={"spatial": places})


def lazy(adata, path, convert=sp.csr_matrix, chunks=None):
    """The counts as a Dask array on a file."""
    import zarr

    stored = ad.AnnData(convert(adata.X))
    (stored.write_zarr if path.suffix == ".zarr" else stored.write_h5ad)(path)
    store = (zarr.open if path.suffix == ".zarr" else h5py.File)(path, mode="r")
    x = ad.experimental.read_elem_lazy(store["X"], chunks=chunks or (211, adata.n_vars))
    return ad.AnnData(x, obs=adata.obs[[]], var=adata.var[[]], obsm={"spatial": adata.obsm["spatial"]})


def in_tiles(monkeypatch, most_rows):
    """Fit even small data in shards. A sample stays small, as every real one is."""
    with_sample, many = Blocks.with_sample, "nsf._core.model.dataset._MANY_NONZEROS"

    def with_small_sample(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(many, _MANY_NONZEROS)
            return with_sample(*arguments)

    monkeypatch.setattr(Blocks, "with_sample", with_small_sample)
    monkeypatch.setattr(many, 0)
    monkeypatch.setattr(sharding, "_TILE_ROWS", (most_rows, most_rows))


def with_rare_cells(n_genes=60, side=70, single=False):
    """Three common kinds in stripes. A focus of 40 cells and 40 scattered ones have the last genes as their markers.

    With `single`, each has one marker instead of four. `obsm["rare"]` says which cells they are.
    """
    rng, (rows, columns) = np.random.default_rng(0), np.divmod(np.arange(side**2), side)
    mean = 0.05 + 2.0 * (np.arange(n_genes) % 3 == (3 * rows // side)[:, None])
    focus = np.isin(np.arange(side**2), np.argsort(np.hypot(rows - 20, columns - 40))[:40])
    rare = np.column_stack([focus, rng.permutation(focus)])
    mean[:, -8:] = 0.02 + np.repeat(rare, 4, axis=1) * ([16, 0, 0, 0] * 2 if single else 4)
    adata = on_a_grid(mean)
    adata.obsm["rare"] = rare.astype(float)
    return adata


def smooth_and_shallow(depth, side=100):
    """Four smooth factors, whose shares are in `obsm["true_factors"]`, at so many counts a cell."""
    rng = np.random.default_rng(0)
    logs = gaussian_filter(rng.normal(size=(side, side, 4)), (6, 6, 0)).reshape(-1, 4)
    shares = softmax(1.5 * logs / logs.std(0), axis=1)
    adata = on_a_grid(depth * shares @ rng.dirichlet(np.full(80, 0.3), 4))
    adata.obsm["true_factors"] = shares
    return adata


def cohort(n_mice=8, n_cells=60):
    """Mice with four programs. The first, of genes 0 to 9, is doubled in the treated half."""
    rng, mouse = np.random.default_rng(0), np.repeat(np.arange(n_mice), n_cells)
    treated = mouse >= n_mice // 2
    factors = rng.gamma(0.5, 2, (n_mice, n_cells, 4))
    factors = (factors / factors.mean(1, keepdims=True) * rng.lognormal(0, 0.05, (n_mice, 1, 4))).reshape(-1, 4)
    factors[treated, 0] *= 2
    counts = rng.poisson(np.repeat(factors, 10, 1) * np.linspace(3, 21, n_mice)[rng.permutation(n_mice)][mouse, None])
    obs = pd.DataFrame({"mouse": mouse, "treated": treated, "litter": mouse % (n_mice // 2)}).rename(index=str)
    return ad.AnnData(counts.astype(np.float32), obs, obsm={"spatial": rng.random((len(mouse), 2))})


def with_reference(n_cells=4, side=20, n_genes=60, rng=0):
    """Spots of so many cells of five types, and 60 labelled cells of each on another platform.

    "A" and "B" lie on two sides, and the others anywhere. A cell of "C" has twice the RNA. `obsm["truth"]` has the
    shares of cells.
    """
    rng, names = np.random.default_rng(rng), pd.Index(list("ABCDE"))
    profiles = rng.gamma(2, 0.15, n_genes) + 6.0 * (np.arange(n_genes) % 6 == np.arange(5)[:, None])
    profiles[2] *= 2
    is_left = np.arange(side**2) % side < side // 2
    cells = rng.multinomial(n_cells, np.where(is_left[:, None], [10, 1, 3, 3, 3], [1, 10, 3, 3, 3]) / 20)
    adata = on_a_grid(cells @ profiles)
    adata.var_names = [f"Gene{j}" for j in range(n_genes)]
    adata.obsm["truth"] = pd.DataFrame(cells / n_cells, adata.obs_names, names)
    types = np.arange(300) % 5
    counts = rng.poisson(profiles[types] * rng.lognormal(0, 0.7, n_genes)).astype(np.float32)
    obs = pd.DataFrame({"cell_type": pd.Categorical(names[types])}).rename(index=str)
    return adata, ad.AnnData(sp.csr_matrix(counts), obs, adata.var.copy())


def deconvolved(adata, reference, **options):
    return nsf.tl.deconvolve(adata, reference, **{"n_extra": 0, "progress": False, "copy": True} | options)


def error_of_shares(adata, **options):
    truth = adata.obsm["truth"]
    return np.sqrt(((nsf.get.proportions(adata, **options)[truth.columns] - truth) ** 2).to_numpy().mean())
