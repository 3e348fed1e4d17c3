import numpy as np
import pytest
from helpers import dataset
from sklearn.metrics import mean_poisson_deviance

import nsf
from nsf._adata.inputs import models
from nsf._core.analysis.holdout import by_counts, by_spots
from nsf._core.fitting import factorize
from nsf._core.methods.training import Job


@pytest.fixture
def data(adata):
    return dataset(adata, size_factors=np.linspace(0.5, 2, 324))


def test_thinning_splits_every_count(data):
    split = by_counts(data, 0.2, 0)
    train, test = split.train.counts.load(), split.test.counts.load()
    assert (train + test != data.counts.load()).nnz == 0
    assert test.sum() / (train + test).sum() == pytest.approx(0.2, abs=0.005)


def test_deviances_equal_scikit_learn(data):
    split = by_spots(data, 0.05, 0)
    fit = factorize(split.train, models.model("nsf", 4, "poisson"), Job(nsf.methods.Neighbors(), 0))
    test = split.test
    observed, mean = test.counts.load().toarray(), fit.expected(fit.at(test.coords, test.sections), test.batches)
    assert len(observed) == 16
    for ours, scale in zip(split.deviances(fit), (test.size_factors, observed.sum(1) / mean.sum(1)), strict=True):
        assert ours == pytest.approx(mean_poisson_deviance(observed.ravel(), (mean * scale[:, None]).ravel()))
