"""From arguments to a checked dataset."""

import numpy as np
import pytest
from helpers import assert_refused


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
