from collections import namedtuple
from itertools import pairwise
from math import fsum

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nsf._core.runtime import reports


@given(st.sets(st.integers(1, 36)))
def test_no_bit_of_the_total_depends_on_who_adds_which(cuts):
    values = np.random.default_rng(0).lognormal(0, 3, 37)
    parts = [part for a, b in pairwise([0, *sorted(cuts), 37]) for part in reports.of(values[a:b], a)]
    assert reports.total(parts) == reports.total(reports.of(values)) == pytest.approx(fsum(values))


def test_tuples_are_added_entry_by_entry_and_lists_in_order():
    pair = namedtuple("pair", "items nothing")
    total = reports.total(reports.of((n, pair([n], None)) for n in range(5)))
    assert total[0] == 10 and total[1].items == [0, 1, 2, 3, 4] and total[1].nothing is None
