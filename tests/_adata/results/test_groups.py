"""Sections and batches after the user has renamed them, or their observations."""

import numpy as np
import pytest
from helpers import fit, two_sections

import nsf


@pytest.fixture(scope="module")
def _both():
    adata = two_sections()
    del adata.obs["size_factor"]
    adata.X[::17] = adata.X[1::17] = 0
    return fit(adata, library_key="section", batch_key="section")


@pytest.fixture
def both(_both):
    return _both.copy()


def titles(adata, **options):
    return [ax.get_title() for ax in nsf.pl.composite(adata, show=False, **options)]


def test_swapped_names_follow_their_sections(both):
    before = nsf.tl.predict(both, [[2, 3]], library_id="a").X
    both.obs["section"] = both.obs["section"].cat.rename_categories(["b", "a"])
    np.testing.assert_array_equal(nsf.tl.predict(both, [[2, 3]], library_id="b").X, before)
    assert titles(both) == list(nsf.get.batch_effects(both)) == ["b", "a"]
    assert titles(both[:324], library_id="b") == ["b"]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [(["x", "y"], ["x", "y"]), (["x", "x"], ["x (a)", "x (b)"]), (list("xyzz"), ["a", "z"]), ([None], ["a", "b"])],
)
def test_renamed_merged_and_split(both, labels, expected):
    both.obs["section"] = np.repeat(labels, 648 // len(labels))
    assert titles(both) == expected
    assert titles(both, library_id="b") == titles(both, library_id=expected[1]) == expected[1:]


@pytest.mark.parametrize("labels", [None, ["a", "b"], ["b", "a"]])
def test_empty_spots_keep_their_section_and_their_prediction(both, labels):
    rows, expected = np.random.default_rng(0).permutation(648)[:400], nsf.tl.predict(both).X
    both.obs["section"] = both.obs["section"].cat.rename_categories(labels or ["a", "b"])
    part = both[rows].copy()
    part.obs = part.obs.set_axis(both.obs_names[:400]).drop(columns=[] if labels else "section")
    # With no label, two that lie at the same place cannot be told apart.
    _, place, n_there = np.unique(
        both.obsm["spatial"][both.X.sum(1) == 0], axis=0, return_inverse=True, return_counts=True
    )
    is_told = ~np.isin(rows, np.flatnonzero(both.X.sum(1) == 0)[n_there[place.ravel()] > 1]) | bool(labels)
    np.testing.assert_allclose(nsf.tl.predict(part).X[is_told], expected[rows][is_told], rtol=1e-6)
