from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from helpers import assert_refused, dataset

import nsf
from nsf._adata.inputs import models
from nsf._core.methods import footprint
from nsf.methods import Inducing, Neighbors


@pytest.mark.slow
@pytest.mark.tensorflow
def test_work_that_cannot_fit_in_memory():
    adata = nsf.datasets.quilt(side=230, n_genes=20)
    assert_refused(
        adata, r"GB of memory.*method='neighbors'", MemoryError, n_factors=20, method=Inducing(n_points=50_000)
    )


def test_ten_million_streamed_cells_fit_a_laptop_and_less_comes_to_a_client():
    def gigabytes(on_cluster):
        counts = SimpleNamespace(shape=(10**7, 250), on_cluster=on_cluster, in_memory=False)
        data = SimpleNamespace(
            counts=counts, is_small=False, n_batches=1, totals=SimpleNamespace(nonzeros_by_gene=np.ones(250))
        )
        return footprint.estimate(data, models.model("nsfh", 20, "poisson", 10), Neighbors()).n_bytes / 1e9

    assert 4.5 < gigabytes(on_cluster=True) < gigabytes(on_cluster=False) < 10


def test_the_estimate_for_many_batches_counts_their_effects(monkeypatch):
    adata, short = nsf.datasets.quilt(side=20, n_genes=600), Neighbors(max_iter=5, n_starts=1)
    adata.obs["batch"] = adata.obs_names
    needed = footprint.estimate(dataset(adata, batch_key="batch"), models.model("nsfh", 3, "poisson", 2), short).n_bytes
    assert 40 < needed / (400 * 600) < 80
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=8e6))
    assert_refused(adata, "400 batches.*`batch_key`", MemoryError, batch_key="batch")
