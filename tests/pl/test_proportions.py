import numpy as np
import pytest
from helpers import deconvolved, with_reference

import nsf


@pytest.fixture(scope="module")
def mixed():
    return deconvolved(*with_reference(side=10))


def colors_of(figure):
    (legend,) = figure.legends
    return {
        text.get_text(): patch.get_facecolor() for text, patch in zip(legend.texts, legend.get_patches(), strict=True)
    }


def test_a_wedge_has_its_types_color_and_share(mixed):
    figure = nsf.pl.proportions(mixed, crop=(2.5, 3.5, 2.5, 3.5), return_fig=True)
    wedges, shares = figure.axes[0].collections[-1], nsf.get.proportions(mixed).iloc[33]
    names = {color: name for name, color in colors_of(figure).items()}
    assert len(wedges.get_paths()) == (shares > 0.01).sum() > 1
    for path, color in zip(wedges.get_paths(), wedges.get_facecolor(), strict=True):
        center, *arc = path.vertices[:-1] @ [1, 1j]
        turn = np.ptp(np.unwrap(np.angle(np.array(arc) - center))) / (2 * np.pi)
        assert center == 3 + 3j and turn == pytest.approx(shares[names[tuple(color)]])


def test_without_pies_a_spot_has_its_leaders_color_and_other_types_are_gray(mixed):
    figure = nsf.pl.proportions(mixed, ["B", "A"], pies=False, return_fig=True)
    ((spots,), colors), shares = (figure.axes[0].collections, colors_of(figure)), nsf.get.proportions(mixed)
    assert list(colors) == ["B", "A"]
    np.testing.assert_allclose(spots.get_facecolor()[shares["A"].argmax()], colors["A"])
    from_gray = np.abs(spots.get_facecolor()[:, :3] - 0.92).max(1)
    assert from_gray[shares[["A", "B"]].max(axis=1) < 0.3].max() < 0.5 * from_gray.max()
