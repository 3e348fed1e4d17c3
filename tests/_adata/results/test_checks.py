import re
import warnings

import numpy as np
import pytest
from helpers import first_is_quick, fit, matched, said

from nsf.methods import Neighbors


def warned(adata, *arguments, **options):
    """The fit, and its one warning."""
    with pytest.warns(UserWarning) as caught:
        adata = fit(adata, *arguments, **options)
    (message,) = (str(warning.message) for warning in caught)
    assert "n_factors='auto'" in message
    return adata, message


def named(message, fault):
    return [int(number) - 1 for number in re.findall(r"_(\d+)", re.search(rf"{fault} \((.*?)\)", message)[1])]


@pytest.mark.parametrize("model", first_is_quick(["nsfh", "pnmf"]))
def test_a_fit_that_suits_its_data_says_nothing(adata, model):
    with warnings.catch_warnings(action="error"):
        table = fit(adata, 7, model).uns[model]["factors"]
    assert (table["spatial_share"] > 0.5).sum() == 4 and (table["spatial_share"] == 0).sum() == 3


def test_spatial_factors_in_a_nonspatial_role_are_named(adata):
    adata, message = warned(adata, 7, n_spatial=2)
    shapes = matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])[1][:4]
    assert named(message, "plainly spatial") == sorted(set(shapes) - {0, 1})
    np.testing.assert_allclose(adata.var["nsfh_spatial_importance"], adata.varm["nsfh_loadings"][:, :2].sum(1))


def test_scattered_factors_in_a_spatial_role_are_named(adata):
    adata, message = warned(adata, 7, n_spatial=7)
    scattered = matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])[1][4:]
    assert named(message, "plainly are not") == sorted(scattered)


def test_surplus_factors_are_named(adata):
    adata, message = warned(adata, 12)
    others = np.delete(adata.obsm["X_nsfh"], named(message, "from noise"), axis=1)
    assert others.shape[1] == 7 and matched(adata.obsm["true_factors"], others)[0].min() > 0.9


def test_unconverged_fit_warns(adata):
    with pytest.warns(UserWarning, match="not converged"):
        assert not fit(adata, method=Neighbors(max_iter=5)).uns["nsfh"]["converged"]


def test_dead_factors_warn(adata):
    adata.X = np.outer(np.ones(adata.n_obs), np.arange(1, 121))
    with pytest.warns(UserWarning, match="died"):
        fit(adata, 4)


@pytest.mark.parametrize(("length_scale", "doubted"), [(2, True), (55, False), (2000, False), (1e5, True)])
def test_a_length_scale_in_another_unit(adata, length_scale, doubted):
    adata.obsm["spatial"] *= 100
    message = said(fit, adata, length_scale=length_scale)
    assert ("neighbors are 100 apart, and the tissue is 1.7e+03 across" in message) == doubted
