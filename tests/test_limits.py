"""Past a stated limit an argument is refused by name. Those of files are tested with the readers."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import assert_refused, fit, on_a_grid

import nsf
from nsf._core.counts import blocks, summaries


@pytest.mark.parametrize(("key", "n_obs", "n_groups"), [("library_key", 2000, 1001), ("batch_key", 10**5, 10_001)])
def test_sections_and_batches(key, n_obs, n_groups):
    adata = on_a_grid(np.ones((n_obs, 4)))
    adata.obs["cell"] = np.arange(n_obs) % n_groups
    message = f"{key}='cell' has {n_groups:,} groups, and the limit .* is {n_groups - 1:,}"
    assert_refused(adata, message, **{key: "cell"})


@pytest.mark.parametrize("far", [1e15, -1e30, 1e300])
def test_a_coordinate_that_would_merge_the_others(adata, far):
    adata.obsm["spatial"][3, 1] = far
    assert_refused(adata, r"obsm\['spatial'\] are absurdly large.*'spot_3'")


def test_types(adata):
    with pytest.raises(ValueError, match="from 2 to 1,000 types, but 1,001 are"):
        nsf.tl.deconvolve(adata, pd.DataFrame(np.ones((adata.n_vars, 1001)), adata.var_names))


def test_samples():
    adata = on_a_grid(np.ones((5002, 1)) * np.tile([[9, 9, 1, 1], [1, 1, 9, 9]], (2501, 1)))
    adata.obs["cell"], adata.obs["treated"] = np.arange(5002), np.arange(5002) % 2 == 0
    with pytest.raises(ValueError, match="`sample_key` gives over 5,000 samples"):
        nsf.tl.differential(fit(adata, 2, "pnmf"), "treated", sample_key="cell")


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("n_factors", lambda fitted: nsf.tl.nsfh(fitted, 1001)),
        ("n_runs", lambda fitted: nsf.tl.stability(fitted, n_runs=1001)),
        ("n_jobs", lambda fitted: nsf.tl.stability(fitted, n_jobs=1025)),
        ("n_starts", lambda _: nsf.methods.Neighbors(n_starts=1001)),
        ("n_samples", lambda _: nsf.methods.Inducing(n_samples=1001)),
    ],
)
def test_numbers(fitted, name, call):
    with pytest.raises(ValueError, match=f"{name} must be .*1,?0[02]"):
        call(fitted)


def test_a_simulation():
    with pytest.raises(MemoryError, match="Lower side"):
        nsf.datasets.quilt(side=10**6)


def peak(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_sums_by_batch_do_not_take_rows_times_batches(monkeypatch):
    monkeypatch.setattr(blocks, "ENTRIES_PER_BLOCK", 1)
    counts = blocks.from_matrix(np.random.default_rng(0).poisson(0.01, (25_600, 200)))
    assert peak(lambda: summaries.totals(counts, np.arange(25_600) % 1000, 1000)) < 10 * (8 * 1000 * 200)


@pytest.mark.warns("has not converged", "factors", sometimes=True)
def test_a_start_does_not_take_rows_times_batches():
    adata = on_a_grid(1 + 5 * np.tile(np.eye(4), (750, 2)))

    def peak_with(n_batches):
        adata.obs["batch"] = np.arange(3000) % n_batches
        return peak(
            lambda: fit(adata, 4, "pnmf", batch_key="batch", method=nsf.methods.Neighbors(max_iter=1), n_jobs=1)
        )

    peak_with(2)  # loads the loops
    assert peak_with(600) - peak_with(20) < 3000 * 600 * 2
