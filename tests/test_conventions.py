"""What holds for the whole package: examples and good manners."""

import doctest
import inspect

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import python
from interface import find, public_names

import nsf

PUBLIC = {name: find(name) for name in public_names()}


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_examples_run(name, adata, fitted, tmp_path):
    names = {"nsf": nsf, "pd": pd, "adata": adata, "fitted": fitted, "folder": tmp_path}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, None)
    assert example.examples
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.slow
@pytest.mark.tensorflow
def test_imports_are_lazy_quiet_and_leave_no_trace():
    code = """
import os, random, sys, threading, warnings
import anndata, scipy.sparse, scipy.spatial
environment = dict(os.environ)
import nsf
assert os.environ == environment
assert not {"numba", "sklearn", "matplotlib", "scanpy", "tensorflow"} & set(sys.modules)
filters = list(warnings.filters)
import matplotlib.pyplot as plt, numpy as np, threadpoolctl
plt.switch_backend("agg")
assert warnings.filters == filters

def settings():
    pools = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    pools = {path: n for path, n in pools.items() if "openblas" in path}
    numbers = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2], np.geterr()
    return pools, numbers, list(warnings.filters), dict(plt.rcParams), threading.active_count()

before = settings()
adata = nsf.datasets.ggblocks(side=12, n_genes=40)
nsf.tl.nsfh(adata, 4, n_spatial=2, progress=False)
nsf.pl.factors(adata)
nsf.tl.predict(adata, [[0.5, 0.5]])
nsf.tl.enrich(adata, {'set': adata.var_names[:9]})
assert "tensorflow" not in sys.modules
print("now TensorFlow", file=sys.stderr)
nsf.tl.nsfh(adata, 4, n_spatial=2, method=nsf.methods.Inducing(n_points=20, tol=1), progress=False)
for old, new in zip(before, settings()):
    assert old == new, (old, new)
"""
    done = python(code)
    assert done.stdout == ""
    assert [line for line in done.stderr.partition("now TensorFlow")[0].splitlines() if "compiling" not in line] == []


def test_anndata_is_as_it_was():
    with pytest.raises(ValueError, match="Cannot convert"):
        AnnData(np.ones((2, 2)), var=np.ones(2, [("mean", "f8")]))
