"""`compare` and `stability` hand their fits to joblib."""

import joblib
import pandas as pd
import pytest
from helpers import small, tasks_done
from joblib.parallel import ThreadingBackend

import nsf
from nsf._core import fitting

TWO_FITS = {"models": "nsf", "n_factors": [3, 4], "progress": False}


@pytest.fixture(scope="module")
def here(_fitted):
    """The deviances and the factor table from fits that run one after the other."""
    stable = nsf.tl.stability(_fitted, n_runs=2, progress=False, copy=True)
    return nsf.tl.compare(small(), **TWO_FITS)["deviance"], stable.uns["nsfh"]["factors"]


class CountingBackend(ThreadingBackend):
    n_tasks = n_workers = 0

    def configure(self, *arguments, **options):
        self.n_workers = super().configure(*arguments, **options)
        return self.n_workers

    def batch_completed(self, batch_size, duration):
        self.n_tasks += batch_size


@pytest.mark.parametrize(("configured", "passed"), [({"n_jobs": 2}, {}), ({}, {"n_jobs": 2})])
@pytest.mark.parametrize(
    ("name", "arguments"), [("compare", TWO_FITS), ("stability", {"n_runs": 2, "progress": False})]
)
def test_each_fit_is_a_task_of_the_backend(fitted, name, arguments, configured, passed):
    with joblib.parallel_config(backend := CountingBackend(), **configured):
        getattr(nsf.tl, name)(fitted, **arguments, **passed)
    assert (backend.n_tasks, backend.n_workers) == (2, 2)


@pytest.mark.slow
def test_compare_and_stability_run_on_a_cluster(adata, fitted, here, client, monkeypatch):
    monkeypatch.delattr(fitting, "fit")  # from now on only another process can fit
    with joblib.parallel_config(backend="dask"):
        before = sum(tasks_done(client).values())
        there = nsf.tl.compare(adata, **TWO_FITS)
        between = sum(tasks_done(client).values())
        nsf.tl.stability(fitted, n_runs=2, progress=False)
    assert before < between < sum(tasks_done(client).values())
    pd.testing.assert_series_equal(there["deviance"], here[0])
    assert fitted.uns["nsfh"]["factors"]["stability"].min() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading", "sequential"])
def test_every_backend_gives_the_same(adata, fitted, here, backend):
    with joblib.parallel_config(backend, n_jobs=2):
        pd.testing.assert_series_equal(nsf.tl.compare(adata, **TWO_FITS)["deviance"], here[0])
        nsf.tl.stability(fitted, n_runs=2, progress=False)
    pd.testing.assert_frame_equal(fitted.uns["nsfh"]["factors"], here[1])
