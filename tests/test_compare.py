import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import small
from sklearn.metrics import mean_poisson_deviance

import nsf
from nsf._adata import inputs, models
from nsf._core.analysis.holdout import by_counts, by_spots
from nsf._core.fitting import Task


@pytest.mark.parametrize("simulate", [nsf.datasets.ggblocks, nsf.datasets.quilt])
@pytest.mark.parametrize(("model", "holdout", "truth"), [("nsf", "spots", 4), ("nsfh", "counts", 7)])
def test_picks_the_true_number(simulate, model, holdout, truth):
    adata = simulate(n_genes=200, n_nonspatial=truth - 4)
    table = nsf.tl.compare(adata, models=model, n_factors=range(truth - 2, truth + 3), holdout=holdout, progress=False)
    assert abs(table.loc[table["recommended"], "n_factors"].item() - truth) <= 1
    assert not adata.uns


def test_every_model_has_its_likelihoods_and_workers_give_the_same(adata):
    arguments = {"models": ["pnmf", "fa"], "likelihoods": ["poisson", "nb"], "n_factors": 7, "progress": False}
    table = nsf.tl.compare(adata, **arguments)
    assert list(table["likelihood"]) == ["poisson", "nb", "gaussian"]
    assert table["sparsity"][0] > table["sparsity"][2] == 0
    with joblib.parallel_config(backend="threading"):
        spread = nsf.tl.compare(adata, n_jobs=2, **arguments)
    pd.testing.assert_frame_equal(table.drop(columns="seconds"), spread.drop(columns="seconds"))


@pytest.fixture
def data():
    keys = dict.fromkeys(["table_key", "layer", "mask_var", "library_key", "batch_key"])
    depths = np.linspace(0.5, 2, 324)
    return inputs.read(
        small(), check_values=True, size_factors=depths, spatial_key="spatial", spatial=True, **keys
    ).data


def test_thinning_splits_every_count(data):
    split = by_counts(data, 0.2, 0)
    train, test = split.train.counts.load(), split.test.counts.load()
    assert (train + test != data.counts.load()).nnz == 0
    assert test.sum() / (train + test).sum() == pytest.approx(0.2, abs=0.005)


def test_deviances_equal_scikit_learn(data):
    split = by_spots(data, 0.05, 0)
    fit = Task(split.train, models.model("nsf", 4, "poisson"), nsf.methods.Neighbors(), 0).run()
    test = split.test
    observed, mean = test.counts.load().toarray(), fit.expected(fit.at(test.coords, test.sections), test.batches)
    assert len(observed) == 16
    for ours, scale in zip(split.deviances(fit), (test.size_factors, observed.sum(1) / mean.sum(1)), strict=True):
        assert ours == pytest.approx(mean_poisson_deviance(observed.ravel(), (mean * scale[:, None]).ravel()))
