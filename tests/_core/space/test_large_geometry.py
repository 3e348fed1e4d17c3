"""What is done by chunks for many observations, against the plain way."""

import numpy as np
import pytest
from helpers import spy

from nsf._core.counts.blocks import from_matrix
from nsf._core.model.autocorrelation import morans_i
from nsf._core.model.dataset import Dataset
from nsf._core.model.fitted import Fit, Posterior
from nsf._core.runtime import chunks, threads
from nsf._core.space import overlap
from nsf._core.space.geometry import locate

RNG = np.random.default_rng(0)
N = 900
SECTIONS = np.append(RNG.choice([0, 2, 3], N - 4), [4, 5, 5, 5]).astype(np.int32)  # one is empty, and two are tiny
LAYOUTS = {
    "scattered": RNG.random((N, 2)),
    "shared": RNG.random((200, 2))[RNG.integers(200, size=N)],
    "line": RNG.random((N, 1)),
    "planes": np.column_stack([RNG.random((N, 2)), RNG.integers(3, size=N)]),
    "grid": RNG.integers(15, size=(N, 2)).astype(float),
}
layouts = pytest.mark.parametrize("layout", LAYOUTS)


@layouts
def test_locations_are_the_same_to_the_bit(layout, monkeypatch):
    plain = locate(LAYOUTS[layout], SECTIONS, 6)
    monkeypatch.setattr(chunks, "ROWS", 50)
    with threads.using(2):
        found = locate(LAYOUTS[layout], SECTIONS, 6)
    placed = np.column_stack([SECTIONS, plain.frame.place(LAYOUTS[layout], SECTIONS)[:, ::-1]])
    distinct, inverse = np.unique(placed, axis=0, return_inverse=True)
    np.testing.assert_array_equal(found.points, distinct[:, :0:-1])
    np.testing.assert_array_equal(found.of_observation, inverse.ravel())
    np.testing.assert_array_equal(found.edges, np.searchsorted(distinct[:, 0], np.arange(7)))
    np.testing.assert_array_equal(found.frame.origins, plain.frame.origins)
    assert found.frame.unit == plain.frame.unit


@layouts
def test_morans_i_of_a_fit_is_that_on_the_graph_and_keeps_none(layout, small_chunks):
    coords = LAYOUTS[layout]
    values = np.column_stack([1e6 + np.sin(5 * coords[:, 0]), np.arange(N) % 7, SECTIONS, np.zeros(N)])
    data = Dataset(from_matrix(np.ones((N, 1))), np.ones(N), coords, SECTIONS, np.zeros(N, int), 6)
    fit = Fit("identity", Posterior(values, values), np.ones((1, 4)), np.zeros((1, 1)), np.ones(1), None, [], True)
    found, locations = morans_i(data, fit), data.locations
    assert "graph" not in vars(locations)
    z = locations.average(values[:, :3])
    z -= z.mean(0)
    np.testing.assert_allclose(found, [*(z * (locations.graph @ z)).sum(0) / (z * z).sum(0), 0], atol=1e-8)


def test_the_curve_keeps_to_each_section_and_takes_short_steps(monkeypatch):
    def length(locations):
        return np.linalg.norm(np.diff(locations.points[locations.curve], axis=0), axis=1).sum()

    plain = length(locate(LAYOUTS["scattered"], SECTIONS, 6))
    monkeypatch.setattr(chunks, "ROWS", 50)
    found = locate(LAYOUTS["scattered"], SECTIONS, 6)
    for part in found.sections:
        np.testing.assert_array_equal(np.sort(found.curve[part]), np.arange(part.start, part.stop))
    assert length(found) < 1.1 * plain


@layouts
def test_steps_of_the_walk_are_those_of_the_whole_walk(layout):
    locations = locate(LAYOUTS[layout], SECTIONS, 6)
    whole = np.argsort(np.argsort(locations.curve)[locations.of_observation], kind="stable")
    for steps in (np.arange(N), np.arange(3, N, 7)):
        np.testing.assert_array_equal(locations.walk(steps), whole[steps])


@pytest.mark.parametrize("layout", ["scattered", "planes"])
def test_the_mixture_of_pieces_is_the_same(layout, monkeypatch):
    coords, groups = LAYOUTS[layout].copy(), 7 * (np.arange(N) // 300)
    coords[600:, 0] += 1  # two pieces overlap, and the third touches them
    boxes, calls, found = overlap._boxes, spy(monkeypatch, overlap, "_boxes"), []
    for rows in (N, 50):
        monkeypatch.setattr(chunks, "ROWS", rows)
        mixture = overlap.Neighborhoods(coords, np.zeros(N, np.int32)).mixture(groups)
        found.append((mixture, boxes(*calls[-1])))
    assert found[0][0] == found[1][0] is not None
    np.testing.assert_allclose(found[0][1], found[1][1])
