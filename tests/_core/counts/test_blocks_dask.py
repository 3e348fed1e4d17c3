import dask.array as da
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from helpers import assert_same_fit, fit, lazy, small, tasks_done

import nsf
from nsf._core.counts import allocation, blocks
from nsf._core.counts.blocks import Blocks
from nsf._core.counts.blocks_dask import from_dask
from nsf._core.methods.neighbors.solver import NeighborsSolver


@pytest.fixture(scope="module")
def in_memory():
    adata = small(side=30)
    del adata.obs["size_factor"]
    adata.X[5], adata.X[:, 5] = 0, 0
    return fit(adata)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "convert"), [("a.zarr", np.asarray), ("a.h5ad", sp.csr_matrix)])
def test_local_scheduler(in_memory, tmp_path, name, convert):
    adata, plain = lazy(in_memory, tmp_path / name, convert), in_memory.copy()
    for each in (adata, plain):
        nsf.pp.highly_deviant_genes(each)
        nsf.pp.size_factors(each)
    np.testing.assert_allclose(adata.var["deviance"], plain.var["deviance"])
    assert_same_fit(fit(adata), in_memory)
    nsf.pp.filter_spots(adata)
    assert adata.n_obs == (plain.X.sum(1) >= 100).sum() and hasattr(adata.X, "dask")


@pytest.mark.slow
def test_cluster_equals_memory_though_a_worker_is_killed(in_memory, client, tmp_path, monkeypatch):
    advance, done = NeighborsSolver.advance, []  # by each worker, before the first pass and before the kill

    def busiest():
        return max(done[0], key=lambda worker: done[1][worker] - done[0][worker])

    def killing(solver):
        if len(solver.elbo) in (0, 15):
            done.append(tasks_done(client))
        if len(solver.elbo) == 15:
            psutil.Process(busiest()).kill()
        advance(solver)

    monkeypatch.setattr(NeighborsSolver, "advance", killing)
    monkeypatch.delattr(Blocks, "load")  # the counts must not come to the client
    monkeypatch.delattr(allocation, "_sweep")  # and only a worker can pass over them
    assert_same_fit(fit(lazy(in_memory, tmp_path / "a.zarr")), in_memory)
    victim = busiest()
    assert done[1][victim] > done[0][victim]
    assert victim not in tasks_done(client)


@pytest.mark.slow
def test_the_search_for_auto_runs_on_a_worker(adata, learned, client, tmp_path, monkeypatch):
    monkeypatch.delattr(allocation, "_sweep")
    assert_same_fit(fit(lazy(adata, tmp_path / "a.zarr"), "auto", size_factors=None), learned, rtol=1e-3)


@pytest.mark.parametrize("convert", [sp.csc_matrix, sp.csc_array, sp.coo_matrix, np.asarray])
@pytest.mark.parametrize(
    ("chunks", "edges"),
    [
        ((600, 20), [0, 600]),
        ((600, 7), [0, 256, 512, 600]),
        ((200, 7), [0, 200, 400, 600]),
        (((1, 0, 599), (1, 0, 19)), [0, 1, 600]),
    ],
)
def test_chunks_of_any_format_and_shape_become_blocks_no_larger_than_needed(monkeypatch, convert, chunks, edges):
    monkeypatch.setattr(blocks, "ENTRIES_PER_BLOCK", 100)
    counts = np.random.default_rng(0).poisson(0.5, (600, 20))
    found = from_dask(da.from_array(counts, chunks).map_blocks(convert))
    assert found.edges.tolist() == edges
    assert found.map(lambda block: block.format == "csr" and block.has_canonical_format) == [True] * (len(edges) - 1)
    np.testing.assert_array_equal(found.load().toarray(), counts)


@pytest.mark.slow
def test_a_lazy_csc_file_equals_memory(in_memory, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "ENTRIES_PER_BLOCK", 100)
    adata = lazy(in_memory, tmp_path / "a.h5ad", sp.csc_matrix, chunks=(in_memory.n_obs, 50))
    assert_same_fit(fit(adata), in_memory)
