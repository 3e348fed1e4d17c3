from types import SimpleNamespace

import numpy as np
import pytest
from helpers import assert_refused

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
        data = SimpleNamespace(counts=counts, is_small=False, totals=SimpleNamespace(nonzeros_by_gene=np.ones(250)))
        return footprint.estimate(data, models.model("nsfh", 20, "poisson"), Neighbors()).n_bytes / 1e9

    assert 4.5 < gigabytes(on_cluster=True) < gigabytes(on_cluster=False) < 10
