"""From arguments to a checked dataset."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_refused, dataset, said, spy

from nsf._core.counts import summaries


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


def test_totals_are_summed_once(adata, monkeypatch):
    sums = spy(monkeypatch, summaries, "block_totals")
    data = dataset(adata)
    np.testing.assert_array_equal(data.totals.by_gene, adata.X.sum(0))
    assert sum(block.shape[0] for block, *_ in sums) == adata.n_obs
    np.testing.assert_array_equal(
        replace(data, counts=data.counts.select(columns=[3])).totals.by_gene, [adata.X[:, 3].sum()]
    )


@pytest.mark.parametrize(
    ("scale", "options"),
    [
        (1, {}),
        (1, {"batch_key": "day"}),
        (1, {"mask_var": np.arange(120) > 50}),
        (1.1, {"check_values": False}),
        (12_345_677, {}),
    ],
    ids=["plain", "batches", "some genes", "fractions", "beyond float32"],
)
def test_totals_are_those_of_the_fitted_counts(adata, scale, options):
    adata.X, adata.obs["day"] = adata.X.astype(np.int64) * scale, np.arange(adata.n_obs) % 2
    data = dataset(adata, **options)
    counts = data.counts.load().toarray().astype(float)
    by_batch = [counts[data.batches == batch].sum(0) for batch in range(data.n_batches)]
    np.testing.assert_allclose(data.totals.by_observation, counts.sum(1), rtol=1e-13)
    np.testing.assert_allclose(data.totals.by_batch_and_gene, by_batch, rtol=1e-13)


def test_a_nonspatial_model_does_without_coordinates_unless_they_are_named(adata):
    del adata.obsm["spatial"]
    assert dataset(adata, spatial=False).coords is None
    for options in ({"spatial": True}, {"spatial": False, "spatial_key": "xy"}):
        with pytest.raises(KeyError, match=r"is not in adata\.obsm"):
            dataset(adata, **options)


def test_empty_spots_that_count_as_data_are_pointed_out(adata):
    adata.X[:3] = 0
    assert "3 spots have no counts but a positive size factor" in said(dataset, adata, size_factors=None)
    adata.obs.iloc[:3, 0] = 0
    assert not said(dataset, adata, size_factors="auto")
