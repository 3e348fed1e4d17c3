import numpy as np
import pytest
import scipy.sparse as sp
from helpers import fit
from scipy.optimize import minimize
from scipy.special import softmax

import nsf
from nsf._core.space import moran
from nsf._core.spill import lineages, purifying, section
from nsf._core.spill.lineages import Mixing


def spilling(points, shares, rate):
    """Counts of cells with these shares of the factors, of which so much comes from the six nearest."""
    graph = moran.graph(points, [slice(0, len(points))])
    return np.random.default_rng(1).poisson(80 * ((1 - rate) * shares + rate * graph @ shares)).astype("f4"), graph


def test_the_curve_has_the_highest_poisson_likelihood_among_nonnegative_ones():
    rng = np.random.default_rng(0)
    sources = rng.gamma(1, 20, (4000, 4))
    counts = rng.poisson((sources @ [0.2, 0.05, -0.01, 0.1]).clip(0))
    loss = lambda slopes: (sources @ slopes - counts * np.log(sources @ slopes)).mean()  # noqa: E731
    expected = minimize(loss, np.full(4, 0.1), bounds=[(1e-9, None)] * 4, tol=1e-12).x
    np.testing.assert_allclose(section._regression(sources, counts), expected, atol=1e-3)


def test_own_counts_equal_dense_algebra_within_one_and_on_average():
    rng = np.random.default_rng(0)
    whole, loadings = rng.gamma(1, 1, (3000, 5)), rng.gamma(0.5, 1, (12, 5)) * (np.arange(12) > 0)[:, None]
    own, counts = whole * rng.random(whole.shape), rng.poisson(1.0, (3000, 12))
    codes, is_plenty = np.arange(3000) % 2, np.arange(12) == np.array([[1], [2]])
    shares = np.column_stack([np.ones(3000), own @ loadings[1:].T / (whole @ loadings[1:].T)])
    shares[is_plenty[codes]] = 1
    cells = np.stack([whole, own, whole], 1).astype(np.float32), codes
    for margin, kept in [(0.0, shares), (0.2, np.interp(shares, [0.2, 0.8], [0, 1]))]:
        found = purifying._purified(sp.csr_array(counts), cells, loadings, is_plenty, margin).toarray()
        assert np.abs(found - counts * kept).max() < 1.001
        np.testing.assert_array_equal(found[:, 0], counts[:, 0])
        np.testing.assert_allclose(found.sum(0), (counts * kept).sum(0), rtol=0.04)


def test_a_type_and_its_program_are_one_lineage_and_a_common_program_is_shared():
    rng = np.random.default_rng(0)
    types, points = np.eye(3)[rng.choice(3, 3000)], rng.random((3000, 2))
    shares = np.column_stack([types, types[:, 0] * rng.gamma(4, 0.1, 3000), rng.gamma(4, 0.04, 3000)])
    mixing = Mixing.of(*spilling(points, shares / shares.sum(1, keepdims=True), 0.15))
    members = lineages.grouped(mixing, np.eye(5).repeat(10, 0) / 10, np.ones(5, bool))
    assert sorted(map(tuple, members[:, :4].astype(int)))[-3:] == [(0, 0, 1, 0), (0, 1, 0, 0), (1, 0, 0, 1)]
    assert lineages.made(mixing, members)[:, 4].all()


@pytest.mark.parametrize(
    ("layout", "rate", "is_found"), [("cells", 0.45, True), ("grid", 0.45, False), ("grid", 0.1, True)]
)
def test_evenly_spaced_observations_must_be_purer_to_pass_for_cells(layout, rate, is_found):
    rng = np.random.default_rng(0)
    points = rng.random((2500, 2)) if layout == "cells" else np.indices((50, 50)).reshape(2, -1).T * 1.0
    counts, _ = spilling(points, np.eye(4)[rng.choice(4, 2500)], rate)
    found = section.measure(points, counts, *[np.eye(4, dtype=bool)] * 2)
    assert (found and found.rate) == (pytest.approx(rate, rel=0.3) if is_found else None)


@pytest.mark.parametrize("sharpness", [2, 6, 1e9])
def test_regions_show_no_spill_whether_they_blend_or_not(sharpness):
    rng = np.random.default_rng(0)
    points = rng.random((4000, 2))
    counts, _ = spilling(points, softmax(sharpness * np.cos(points @ rng.normal(0, 8, (2, 4))), axis=1), 0)
    assert section.measure(points, counts, *[np.eye(4, dtype=bool)] * 2) is None


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [("quilt", 0), ("ggblocks", 0), ("ggblocks", 2)])
def test_no_shape_of_the_papers_simulations_is_a_background_or_spills(name, seed):
    assert "spill" not in fit(getattr(nsf.datasets, name)(rng=seed), "auto").uns["nsfh"]["model"]["fit"]
