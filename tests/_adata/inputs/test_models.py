import pytest
from helpers import assert_refused

import nsf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_factors": "auto", "n_spatial": 3}, "Leave n_spatial out"),
        ({"n_factors": "auto", "likelihood": "gaussian"}, "likelihood='poisson' or 'nb'"),
        ({"n_factors": "auto", "method": "inducing"}, "Leave `method`.*numbers for n_factors"),
        ({"n_spatial": "auto", "method": nsf.methods.Inducing()}, "Leave `method`"),
        ({"n_factors": "Auto"}, "whole number of at least 1 or 'auto'"),
        ({"n_spatial": "half"}, "from 0 to 3 or 'auto'"),
    ],
)
def test_where_auto_is_not_offered_the_refusal_says_what_to_pass(adata, arguments, message):
    assert_refused(adata, message, **arguments)


@pytest.mark.parametrize("name", ["rsf", "fa", "mefisto"])
def test_real_valued_models_ask_for_a_number(adata, name):
    with pytest.raises(ValueError, match=f"Pass a number to tl.{name}"):
        getattr(nsf.tl, name)(adata, "auto")


def test_compare_asks_for_numbers(adata):
    with pytest.raises(ValueError, match=r"call tl.nsfh\(adata, 'auto'\)"):
        nsf.tl.compare(adata, models="nsfh", n_factors=[4, "auto"])
