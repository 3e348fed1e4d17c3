import numpy as np
import pytest
from helpers import fit, two_sections
from matplotlib.colors import to_rgba_array

import nsf


def drawn(ax):
    """The color at each place."""
    (spots,) = ax.collections
    return dict(zip(map(tuple, spots.get_offsets()), map(tuple, spots.get_facecolor().round(6)), strict=True))


def legend(figure):
    (box,) = figure.legends
    shades = (tuple(np.round(patch.get_facecolor(), 6)) for patch in box.get_patches())
    return dict(zip((text.get_text() for text in box.get_texts()), shades, strict=True))


def test_each_spot_of_each_section_has_the_color_of_its_domain():
    both = fit(two_sections(), library_key="section")
    nsf.tl.domains(both, 5)
    names = ["_hidden", "$x^$", "c", "d", "e"]
    both.obs["nsfh_domain"] = both.obs["nsfh_domain"].cat.rename_categories(names)
    figure = nsf.pl.domains(both, return_fig=True)
    figure.canvas.draw()
    colors = legend(figure)
    assert list(colors) == names and len(set(colors.values())) == 5
    for ax, name in zip(figure.axes, "ab", strict=True):
        part = both[both.obs["section"] == name]
        expected = zip(map(tuple, part.obsm["spatial"]), map(colors.get, part.obs["nsfh_domain"]), strict=True)
        assert drawn(ax) == dict(expected)


def test_fading_follows_the_confidence(learned):
    nsf.tl.domains(learned, 5)
    learned.obs["nsfh_domain_confidence"] = np.arange(learned.n_obs) % 2
    plain, faded = (drawn(nsf.pl.domains(learned, fade=fade, show=False)[0]) for fade in (False, True))
    for place, confidence in zip(
        map(tuple, learned.obsm["spatial"]), learned.obs["nsfh_domain_confidence"], strict=True
    ):
        assert faded[place] == (plain[place] if confidence else (0.92, 0.92, 0.92, 1))


@pytest.mark.slow
def test_scanpy_and_squidpy_draw_the_column_and_their_colors_are_kept(learned):
    import scanpy as sc
    import squidpy as sq

    nsf.tl.domains(learned, 5)
    sc.pl.embedding(learned, "spatial", color=["nsfh_domain", "nsfh_domain_confidence"], palette="Set1", show=False)
    sq.pl.spatial_scatter(learned, color="nsfh_domain", shape=None)
    shades = list(legend(nsf.pl.domains(learned, return_fig=True)).values())
    np.testing.assert_allclose(shades, to_rgba_array(learned.uns["nsfh_domain_colors"]), atol=1e-6)


@pytest.mark.parametrize("form", ["numbers", "renamed"])
def test_a_subset_keeps_its_colors(learned, form):
    nsf.tl.domains(learned, 5)
    if form == "renamed":
        learned.obs["nsfh_domain"] = learned.obs["nsfh_domain"].cat.rename_categories(list("edcba")).astype(str)
    whole = legend(nsf.pl.domains(learned, return_fig=True))
    part = legend(nsf.pl.domains(learned[~learned.obs["nsfh_domain"].isin(list("13ec"))], return_fig=True))
    assert len(part) == 3 and part.items() <= whole.items()


def test_the_halves_of_a_split_domain_differ(learned):
    nsf.tl.domains(learned, 5)
    before, labels = legend(nsf.pl.domains(learned, return_fig=True)), learned.obs["nsfh_domain"].astype(str)
    learned.obs["nsfh_domain"] = labels.mask((labels == "1") & (np.arange(324) % 3 == 0), "0")
    after = legend(nsf.pl.domains(learned, return_fig=True))
    assert before.items() <= after.items() and len(set(after.values())) == 6
