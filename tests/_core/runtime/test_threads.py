import os

import numpy as np
import pytest
from helpers import assert_same_fit, fit, python
from threadpoolctl import ThreadpoolController

from nsf._core.runtime import threads


def test_same_seed_same_result_on_any_number_of_cores(adata, fitted):
    assert_same_fit(fit(adata, n_jobs=1), fitted, rtol=0)
    assert_same_fit(fit(adata, rng=np.random.default_rng(3)), fit(adata, rng=np.random.default_rng(3)), rtol=0)


@pytest.mark.parametrize(("own", "n_jobs", "expected"), [(4, 1, 1), (4, 3, 3), (2, 3, 2)])
def test_openmp_is_lowered_for_a_while_and_never_raised(own, n_jobs, expected):
    openmp = ThreadpoolController().select(user_api="openmp")

    def limits(_=None):
        return {library["num_threads"] for library in openmp.info()}

    with openmp.limit(limits=own):
        with threads.using(n_jobs):
            assert limits() == {expected}
            assert threads.run(limits, range(4)) == [{1}] * 4
        assert limits() == {own}


@pytest.mark.slow
def test_the_limit_reaches_an_openmp_that_the_fit_itself_loads():
    code = """
import nsf, threadpoolctl
from nsf._core import fitting

def report():
    print({pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "openmp"})

train = fitting.train
fitting.train = lambda *arguments: (report(), train(*arguments))[1]
nsf.tl.pnmf(nsf.datasets.ggblocks(side=6), 2, n_jobs=1, progress=False)
report()
"""
    assert python(code, env=os.environ | {"OMP_NUM_THREADS": "3"}).stdout.split() == ["{1}", "{3}"]
