import pickle
from functools import partial

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_same_fit, fit

import nsf
from nsf._core.methods.neighbors.solver import NeighborsSolver
from nsf._core.runtime.executor import Executor
from nsf._core.runtime.executor_dask import DaskExecutor
from nsf._core.runtime.tasks import Call

pytestmark = pytest.mark.slow


def in_chunks(adata):
    adata.X = da.from_array(sp.csr_matrix(adata.X), (256, -1), asarray=False)
    return adata


@pytest.fixture
def lone_worker():
    from distributed import Client, LocalCluster

    places = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **places) as cluster, Client(cluster):
        yield cluster


def test_fits_inside_tasks_that_take_every_thread(client, fitted):
    def task():
        adata = nsf.datasets.ggblocks(side=18, n_genes=120)
        adata.X = da.from_array(adata.X, (256, -1))
        nsf.tl.nsfh(adata, 7, n_spatial=4, progress=False)
        return adata.obsm["X_nsfh"]

    for future in [client.submit(task, pure=False) for _ in range(2)]:
        np.testing.assert_allclose(future.result(timeout=200), fitted.obsm["X_nsfh"], rtol=1e-5)


def test_a_worker_knows_the_sizes_and_a_fit_survives_being_spilled(lone_worker, adata, fitted, monkeypatch):
    (worker,), advance, ratios = lone_worker.workers.values(), NeighborsSolver.advance, {}

    def spilling(solver):
        advance(solver)
        for key, task in list(worker.state.tasks.items()):
            if (size := len(pickle.dumps(worker.data.get(key)))) > 50_000:
                ratios[key] = size / task.nbytes
        worker.loop.add_callback(lambda: [worker.data.evict() for _ in list(worker.data.fast)])

    monkeypatch.setattr(NeighborsSolver, "advance", spilling)
    assert_same_fit(fit(in_chunks(adata)), fitted, rtol=1e-5)
    assert {key.partition("-")[0] for key in ratios} == {"nsf", "shard"}
    assert all(0.8 < ratio < 1.2 for ratio in ratios.values()) and worker.data.cumulative_metrics["disk-read", "count"]


def test_ctrl_c_does_not_wait_for_workers_that_are_gone(lone_worker, adata, monkeypatch):
    advance = NeighborsSolver.advance

    def stranded(solver):
        advance(solver)
        lone_worker.sync(next(iter(lone_worker.workers.values())).close)
        raise KeyboardInterrupt

    monkeypatch.setattr(NeighborsSolver, "advance", stranded)
    with pytest.raises(KeyboardInterrupt, match="keep_interrupted"):
        nsf.tl.nsfh(adata := in_chunks(adata), 7, n_spatial=4, progress=False)
    with pytest.raises(ConnectionError, match="no workers"):
        nsf.tl.keep_interrupted(adata)
    lone_worker.scale(2)
    lone_worker.wait_for_workers(1)
    with pytest.warns(UserWarning, match="not converged after 5"):
        nsf.tl.keep_interrupted(adata)


def test_a_worker_that_comes_late_gets_its_share_of_the_shards(lone_worker):
    executor = DaskExecutor([Call(int, n) for n in range(7)])
    lone_worker.scale(2)
    lone_worker.wait_for_workers(2)
    assert executor.update(lambda n: (n + 1, n)) == 21 and list(executor.map(int)) == [1, 2, 3, 4, 5, 6, 7]
    assert [slot.shards for slot in executor._slots] == [range(4), range(4, 7)]
    assert all(worker.state.executed_count for worker in lone_worker.workers.values())


def test_many_slots_add_up_exactly_as_threads_do(client, monkeypatch):
    makers = [Call(float, value) for value in np.random.default_rng(0).lognormal(0, 9, 45)]
    monkeypatch.setattr(client, "nthreads", partial(dict.fromkeys, client.nthreads(), 10))
    assert DaskExecutor(makers).sum(float) == Executor(makers).sum(float)
