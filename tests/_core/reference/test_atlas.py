import numpy as np
import pytest
import scipy.sparse as sp

from nsf._core.reference.atlas import Atlas

PROFILES = 0.1 + 9.0 * np.repeat([[1, 1, 0, 0], [1, 0, 1, 0], [0, 0, 0, 8]], 5, axis=1)


def atlas(n_cells, depth=1.0):
    """The first type has two states, in shares of 3 to 1, and the second four times its RNA."""
    kinds = np.repeat([0, 0, 0, 1, 2, 2], n_cells // 4)
    counts = np.random.default_rng(0).poisson(depth * PROFILES[kinds])
    return Atlas(sp.csr_array(counts.astype(np.float32)), (kinds == 2).astype(int))


def test_states_are_the_clusters_of_a_type_and_average_to_it():
    found = atlas(400)
    first, second = found.states
    is_second = first[10:15].sum(0) > 0.3 * first.sum(0)
    assert first[:, is_second].sum() == pytest.approx(0.25, abs=0.02) and second[10:15].sum() < 0.1
    np.testing.assert_allclose(np.transpose([first.sum(1), second.sum(1)]), found.profiles, atol=0.003)
    assert found.cell_sizes[1] / found.cell_sizes[0] == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize("few", [{"n_cells": 20}, {"n_cells": 400, "depth": 0.002}])
def test_few_cells_or_counts_make_one_state(few):
    np.testing.assert_allclose(np.hstack((found := atlas(**few)).states), found.profiles)


def test_equal_cells_make_one_state():
    assert np.hstack(Atlas(sp.csr_array(PROFILES.repeat(50, 0)), np.arange(150) // 50).states).shape[1] == 3


def test_a_gene_is_reliable_if_it_differs_between_the_types():
    reliability = atlas(400).reliability().reshape(4, 5)
    assert reliability[[0, 3]].min() > 0.9
    even = Atlas(sp.csr_array(np.random.default_rng(0).poisson(5.0, (200, 20))), np.arange(200) % 2)
    assert even.reliability().max() < 0.1
