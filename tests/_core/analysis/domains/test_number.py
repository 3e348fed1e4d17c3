import numpy as np
import pytest

from nsf._core.analysis.domains import number
from nsf._core.analysis.domains.batches import Batches
from nsf._core.analysis.domains.composition import Composition
from nsf._core.space import geometry


@pytest.mark.parametrize(("n_batches", "expected"), [(1, 5), (3, 3)])
def test_what_one_batch_has_alone_is_not_divided(n_batches, expected):
    """Two sections share two regions, and the third has three of its own."""
    section, row, column = np.unravel_index(np.arange(2700), (3, 30, 30))
    region = np.where(section < 2, row // 15, 2 + row // 10)
    values = np.eye(5)[region] + (region > 1)[:, None] + np.random.default_rng(0).normal(0, 0.1, (2700, 5))
    locations = geometry.locate(np.column_stack([column, row]).astype(float), section, 3)
    values = locations.average(values - values.mean(0)).astype(np.float32)
    parts = Composition(values, np.zeros(5), False, True, 0.2, Batches.at(locations, section % n_batches))
    assert number.choose(parts, locations.graph, 1, np.random.default_rng(0)) == expected
