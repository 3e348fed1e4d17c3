import pytest
from helpers import fit

import nsf


def title(adata, factor, plot=nsf.pl.top_genes):
    return plot(adata, factor, n_genes=1, show=False)[0].get_title()


@pytest.mark.parametrize(
    ("factor", "share", "expected"),
    [
        (1, 0.352, "nsfh_1, 35% spatial"),
        (1, 0.0, "nsfh_1 (spatial prior, not confirmed)"),
        (7, 0.62, "nsfh_7, 62% spatial (nonspatial prior)"),
        (7, 0.0, "nsfh_7 (nonspatial)"),
    ],
)
def test_titles_give_the_spatial_share(fitted, factor, share, expected):
    fitted.uns["nsfh"]["factors"]["spatial_share"] = share
    assert title(fitted, factor) == title(fitted, factor, nsf.pl.factors).partition("\n")[0] == expected


def test_a_long_title_takes_two_lines(fitted):
    fitted.uns["nsfh"]["factors"][["spatial_share", "stability"]] = 0.5
    assert title(fitted, 1) == "nsfh_1, 50% spatial (stability 0.50)"
    assert title(fitted, 7) == "nsfh_7, 50% spatial\n(nonspatial prior, stability 0.50)"


def test_a_share_that_was_not_measured_is_not_given(adata, fitted):
    assert title(fit(adata, 2, "rsf"), 1) == "rsf_1 (spatial)"
    fitted.uns["nsfh"]["format_version"] = 1
    assert [title(fitted, factor) for factor in (1, 7)] == ["nsfh_1 (spatial)", "nsfh_7 (nonspatial)"]
