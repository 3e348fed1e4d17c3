"""Bad input gets an error with its cause, and misleading results get a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import fit, two_sections

import nsf
from nsf.methods import Inducing, Neighbors


def assert_refused(adata, message, error=ValueError, **arguments):
    slots = [list(slot) for slot in (adata.obs, adata.var, adata.obsm, adata.varm, adata.uns)]
    with pytest.raises(error, match=message):
        nsf.tl.nsfh(adata, **{"n_factors": 3} | arguments)
    assert slots == [list(slot) for slot in (adata.obs, adata.var, adata.obsm, adata.varm, adata.uns)]


@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "NaN"), (np.inf, "NaN or infinite"), (-1, "negative"), (0.5, "not whole")]
)
def test_bad_counts(adata, value, cause):
    adata.X[[300, 7], [2, 9]] = value
    assert_refused(adata, f"2 of the values in adata.X are {cause}.*'spot_7'.*'gene_9'")


def test_no_counts_or_too_many(adata):
    counts, adata.X = adata.X, np.log1p(adata.X)
    assert_refused(adata, "check_values=False")
    assert "X_nsfh" in fit(adata, check_values=False).obsm
    adata.layers["a"], adata.layers["b"] = counts, counts
    assert_refused(adata, r"layers\['a'\].*layers\['b'\].*Choose with `layer`")
    adata.X = counts * 0
    assert_refused(adata, "all zero")
    assert_refused(AnnData(obs=adata.obs, var=adata.var, obsm=adata.obsm), "no counts")
    assert_refused(adata[:0], "empty")


def test_bad_coordinates(adata):
    adata.obsm["same"], adata.obsm["many"] = np.ones((adata.n_obs, 2)), np.ones((adata.n_obs, 4))
    adata.obsm["words"] = pd.DataFrame({"x": "left"}, index=adata.obs_names)
    adata.obsm["spatial"][[4, 5], 1] = np.nan, np.inf
    assert_refused(adata, "2 of 324 rows: 'spot_4'")
    for key, message in {"same": "distinct locations", "many": "1, 2 or 3 columns", "words": "numeric"}.items():
        assert_refused(adata, message, spatial_key=key)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spatial_key": "xy"}, "'xy' is not in adata.obsm.*'spatial'"),
        ({"layer": "counts"}, "'counts' is not in adata.layers"),
        ({"library_key": "slide"}, "'size_factor'"),
        ({"batch_key": "slide"}, "batch_key"),
        ({"mask_var": "good"}, "not in adata.var"),
        ({"mask_var": np.arange(120)}, "boolean"),
        ({"mask_var": np.ones(5, bool)}, "each of its 120 rows"),
        ({"mask_var": np.zeros(120, bool)}, "no genes"),
        ({"size_factors": np.arange(324)}, "positive.*'spot_0'"),
        ({"size_factors": np.full(324, np.nan)}, "324 in size_factors"),
        ({"n_factors": 121}, "at most 120"),
        ({"n_factors": 0}, "n_factors"),
        ({"n_factors": 2.5}, "whole number"),
        ({"n_spatial": 4}, "from 0 to 3"),
        ({"likelihood": "zip"}, "'poisson', 'nb', 'gaussian'"),
        ({"kernel": "gauss"}, "'matern32'"),
        ({"method": "fast"}, "'neighbors'"),
        ({"method": "neighbors", "likelihood": "gaussian"}, "method='inducing'"),
        ({"length_scale": 0}, "positive"),
        ({"key_added": "a/b"}, "letters, digits"),
        ({"table_key": "table"}, "SpatialData"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"rng": -1}, "rng"),
    ],
)
def test_bad_arguments(adata, arguments, message):
    assert_refused(adata, message, **arguments)


def test_another_tools_key_is_not_overwritten(adata):
    adata.uns["pca"] = {"variance": np.ones(3)}
    assert_refused(adata, "not an nsf fit", key_added="pca")


@pytest.mark.parametrize(
    "make", [lambda: Inducing(n_points=0), lambda: Neighbors(tol=-1), lambda: Neighbors(max_iter=1.5)]
)
def test_bad_settings(make):
    with pytest.raises(ValueError, match="must be a positive"):
        make()


def test_work_that_cannot_fit_in_memory():
    adata = nsf.datasets.quilt(side=230, n_genes=20)
    assert_refused(
        adata, r"GB of memory.*method='neighbors'", MemoryError, n_factors=20, method=Inducing(n_points=50_000)
    )


@pytest.mark.parametrize("column", ["section", "mouse"])
def test_overlapping_sections_are_noticed(column):
    adata = two_sections()
    adata.obs = adata.obs.rename(columns={"section": column})
    with pytest.warns(UserWarning, match=f"library_key='{column}'"):
        fit(adata)
    with warnings.catch_warnings(action="error", category=UserWarning):
        fit(adata, library_key=column)
        adata.obsm["spatial"][324:] += 18
        adata.obs["cell_type"] = np.arange(adata.n_obs) % 3
        fit(adata)


def test_unconverged_fit_warns(adata):
    with pytest.warns(UserWarning, match="not converged"):
        assert not fit(adata, method=Neighbors(max_iter=5)).uns["nsfh"]["converged"]


def test_dead_factors_warn(adata):
    adata.X = np.outer(np.ones(adata.n_obs), np.arange(1, 121))
    with pytest.warns(UserWarning, match="died"):
        fit(adata, 4)
