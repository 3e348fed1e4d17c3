import numpy as np

from nsf._core.runtime import chunks, threads


def test_the_runs_cover_every_row_once(small_chunks):
    assert chunks.cut(120) == [slice(0, 50), slice(50, 100), slice(100, 120)]
    assert chunks.cut(60, 40) == [slice(0, 40), slice(40, 60)]
    assert chunks.cut(60, 99) == chunks.cut(60)
    assert chunks.cut(0) == [slice(0, 0)]


def test_a_sum_does_not_depend_on_the_threads(small_chunks):
    values, sums = np.random.default_rng(0).lognormal(size=(999, 30)), []
    for n_jobs in (1, 3):
        with threads.using(n_jobs):
            sums.append(chunks.summed(lambda rows: values[rows].sum(0), len(values)))
    np.testing.assert_array_equal(*sums)
    np.testing.assert_allclose(sums[0], values.sum(0))
