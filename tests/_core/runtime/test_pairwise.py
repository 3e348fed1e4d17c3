import itertools
from collections import namedtuple
from math import fsum

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsf._core.runtime import pairwise


@given(st.sets(st.integers(1, 36)))
def test_no_bit_of_the_total_depends_on_who_adds_which(cuts):
    values = np.random.default_rng(0).lognormal(0, 3, 37)
    parts = [part for a, b in itertools.pairwise([0, *sorted(cuts), 37]) for part in pairwise.of(values[a:b], a)]
    assert pairwise.total(parts) == pairwise.total(pairwise.of(values)) == pytest.approx(fsum(values))


def test_tuples_are_added_entry_by_entry_and_lists_in_order():
    pair = namedtuple("pair", "items nothing")
    total = pairwise.total(pairwise.of((n, pair([n], None)) for n in range(5)))
    assert total[0] == 10 and total[1].items == [0, 1, 2, 3, 4] and total[1].nothing is None
