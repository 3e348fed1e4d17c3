import numpy as np
import pytest
from helpers import fit, small

import nsf


def test_at_the_observations(fitted):
    predicted = nsf.tl.predict(fitted)
    np.testing.assert_allclose(predicted.obsm["X_nsfh"], fitted.obsm["X_nsfh"])
    np.testing.assert_array_equal(predicted.obsm["nsfh_sd"], nsf.get.factors(fitted, stat="sd"))
    some = nsf.tl.predict(fitted, genes=["gene_9", "gene_2"])
    np.testing.assert_allclose(some.X, predicted[:, ["gene_9", "gene_2"]].X, rtol=1e-6)


def test_at_fitted_locations_only_the_nonspatial_factors_are_averaged(fitted):
    factors = nsf.tl.predict(fitted, fitted.obsm["spatial"]).obsm["X_nsfh"]
    np.testing.assert_allclose(factors[:, :4], fitted.obsm["X_nsfh"][:, :4], rtol=1e-5)
    np.testing.assert_allclose(factors[:, 4:], 1 / fitted.n_obs, rtol=1e-5)


def test_doubt_grows_away_from_the_tissue_and_values_stay_finite():
    predicted = nsf.tl.predict(fit(small(n_nonspatial=0), 4, "nsf"), [[8, 8], [8.5, 8.5], [1e9, -1e9]])
    relative = predicted.obsm["nsf_sd"] / predicted.obsm["X_nsf"]
    assert (relative[2] > relative[:2]).all()
    assert np.isfinite(predicted.X).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coords": [[1, 2, 3]]}, "2 columns"),
        ({"coords": [[1, np.nan]]}, "NaN"),
        ({"genes": ["nope"]}, "'nope'"),
        ({"library_id": "a"}, "no sections"),
        ({"key": "pca"}, "'nsfh'"),
    ],
)
def test_refusals(fitted, arguments, message):
    with pytest.raises(ValueError, match=message):
        nsf.tl.predict(fitted, **arguments)
