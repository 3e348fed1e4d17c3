"""`compare` and `stability` hand their fits to joblib."""

import joblib
import pandas as pd

import nsf


def test_compare_and_stability_run_on_a_cluster(adata, fitted, client):
    arguments = {"models": "nsf", "n_factors": [3, 4], "progress": False}
    with joblib.parallel_config(backend="dask"):
        there = nsf.tl.compare(adata, **arguments)
        nsf.tl.stability(fitted, n_runs=2, progress=False)
    pd.testing.assert_series_equal(there["deviance"], nsf.tl.compare(adata, **arguments)["deviance"])
    assert fitted.uns["nsfh"]["factors"]["stability"].min() > 0.99
