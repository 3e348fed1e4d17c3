import numpy as np
import pandas as pd

from nsf._adata.results.alignment import Fingerprints
from nsf._core.runtime import chunks


def test_hashes_do_not_depend_on_the_chunks(monkeypatch):
    values, names = np.random.default_rng(0).random((120, 3)), pd.Index([b"first", *map(str, range(119))])
    plain = Fingerprints.of(values, names)
    monkeypatch.setattr(chunks, "ROWS", 50)
    found = Fingerprints.of(values, names)
    np.testing.assert_array_equal([found.values, found.names], [plain.values, plain.names])


def test_names_decide_only_between_equal_rows():
    then = Fingerprints.of(np.array([[1.0], [2], [2], [3]]), pd.Index(list("abcd")))
    rows, certain = then.locate(Fingerprints.of(np.array([[2.0], [3], [2], [4], [1]]), pd.Index(list("cxyda"))))
    assert (list(rows), list(certain)) == ([2, 3, 1, -1, 0], [True, True, False, False, True])


def located(then, now, names="uvwxyz"):
    prints = (Fingerprints.of(np.c_[v], pd.Index(list(n[: len(v)]))) for v, n in [(then, "abcdef"), (now, names)])
    rows, certain = Fingerprints.locate(*prints)
    return np.where(certain, rows, -1).tolist()


def test_the_order_decides_where_it_leaves_one_place():
    assert located([1, 1, 2, 1, 1, 3], [1, 1, 2, 1, 1]) == [0, 1, 2, 3, 4]
    assert located([1, 1, 2, 1, 3, 1], [1, 2, 1, 3]) == [-1, 2, 3, 4]
    assert located([1, 2, 1, 3, 1, 4], [3, 1, 2]) == [3, -1, 1]
    assert located([2, 1, 3, 1], [1, 1, 2]) == [-1, -1, 0]


def test_names_that_were_dealt_anew_decide_nothing():
    assert located([1, 1, 2, 1, 3], [2, 1, 3], "abc") == [2, 3, 4]
