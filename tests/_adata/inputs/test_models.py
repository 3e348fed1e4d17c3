from contextlib import nullcontext

import numpy as np
import pytest
from helpers import assert_refused, assert_same_fit, fit, matched, on_a_grid, said, tiny

import nsf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_factors": "Auto"}, "whole number from 1 to 1000 or 'auto'"),
        ({"n_spatial": "half"}, "from 0 to 3 or 'auto'"),
    ],
)
def test_a_bad_number_is_refused(adata, arguments, message):
    assert_refused(adata, message, **arguments)


def test_the_bare_call_learns_both_numbers(adata, learned):
    assert_same_fit(nsf.tl.nsfh(adata, progress=False, copy=True), learned, rtol=0)
    assert learned.uns["nsfh"]["factors"]["spatial"].tolist() == [True] * 4 + [False] * 3


@pytest.mark.parametrize(("model", "numbers"), [("nsfh", ()), ("nsfh", (6,)), ("nsf", ()), ("pnmf", ())])
@pytest.mark.warns("plainly are not", sometimes=True)
def test_no_gene_is_spatial_among_cells_that_lie_at_random(model, numbers):
    kinds = np.random.default_rng(0).integers(6, size=400)
    adata = on_a_grid(0.2 + 8.0 * (np.arange(48) // 8 == kinds[:, None]))
    getattr(nsf.tl, model)(adata, *numbers, progress=False)
    assert adata.obsm[f"X_{model}"].shape[1] == 6 and not adata.var[f"{model}_spatial_importance"].any()
    new = nsf.tl.project(adata, adata, progress=False, copy=True)
    nsf.tl.extend(adata)
    assert not new.obs[f"{model}_spatial_importance"].any() and not adata.var[f"{model}_all_spatial_importance"].any()


@pytest.mark.parametrize(("n_spatial", "n_factors"), [(4, 7), (9, 9)])
def test_a_given_n_spatial_takes_n_factors_from_the_default_fit(adata, n_spatial, n_factors):
    message = said(nsf.tl.nsfh, adata, n_spatial=n_spatial, progress=False)
    assert f"n_factors={n_factors}, n_spatial={n_spatial}" in message
    with pytest.warns() if n_factors > 7 else nullcontext():
        assert_same_fit(adata, fit(adata, n_factors, n_spatial=n_spatial), rtol=0)


@pytest.mark.slow
@pytest.mark.tensorflow
@pytest.mark.parametrize("options", [{}, {"n_factors": 7, "likelihood": "gaussian"}])
def test_the_inducing_method_takes_its_numbers_from_the_default_fit(options):
    adata, method = tiny(), nsf.methods.Inducing(n_points=50, tol=0.1)
    assert "n_factors=7, n_spatial=4" in said(nsf.tl.nsfh, adata, method=method, progress=False, **options)
    assert adata.uns["nsfh"]["params"]["method"] == "inducing"
    assert matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])[0].min() > 0.8


@pytest.mark.parametrize("name", ["rsf", "fa", "mefisto"])
def test_real_valued_models_ask_for_a_number(adata, name):
    with pytest.raises(ValueError, match=f"Pass a number to tl.{name}"):
        getattr(nsf.tl, name)(adata, "auto")


def test_compare_asks_for_numbers(adata):
    with pytest.raises(ValueError, match=r"call tl.nsfh\(adata\)"):
        nsf.tl.compare(adata, models="nsfh", n_factors=[4, "auto"])
