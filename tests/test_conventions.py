"""What holds for the whole package: signatures, examples and good manners."""

import doctest
import inspect

import pandas as pd
import pytest
from helpers import python
from interface import find, public_names

import nsf

PUBLIC = {name: find(name) for name in public_names()}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]
DEFAULTS = {"copy": False, "rng": 0, "progress": True, "layer": None, "key": None, "table_key": None, "n_jobs": None}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_signatures_follow_scanpy(name):
    signature = inspect.signature(PUBLIC[name])
    parameters = signature.parameters
    positional = [p.name for p in parameters.values() if p.kind is not p.KEYWORD_ONLY]
    takes_data = not name.startswith("datasets") and name not in ("pl.compare", "read")
    most = 3 if positional[1:2] == ["reference"] else 2  # and the column with its types
    assert len(positional) <= most and (positional[:1] == ["adata"]) == takes_data
    assert ("table_key" in parameters) == (takes_data or name == "read")
    assert all(p.annotation is not p.empty for p in parameters.values())
    assert signature.return_annotation is not signature.empty
    assert all(parameters[each].default == value for each, value in DEFAULTS.items() if each in parameters)
    assert not {"inplace", "random_state", "seed", "save"} & set(parameters)
    assert "copy" not in parameters or list(parameters)[-1] == "copy"
    assert not name.startswith("pl") or list(parameters)[-3:] == ["ax", "show", "return_fig"]
    assert "Returns\n" in PUBLIC[name].__doc__


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_examples_run(name, adata, fitted):
    names = {"nsf": nsf, "pd": pd, "adata": adata, "fitted": fitted}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, None)
    assert example.examples
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.slow
@pytest.mark.tensorflow
def test_imports_are_lazy_quiet_and_leave_no_trace():
    code = """
import os, random, sys, threading, warnings
import nsf
assert not {"numba", "sklearn", "matplotlib", "scanpy", "tensorflow"} & set(sys.modules)
filters = list(warnings.filters)
import matplotlib.pyplot as plt, numpy as np, threadpoolctl
plt.switch_backend("agg")
assert warnings.filters == filters

def settings():
    pools = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    pools = {path: n for path, n in pools.items() if "openblas" in path}
    numbers = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2], np.geterr()
    level = os.environ.get("TF_CPP_MIN_LOG_LEVEL")
    return pools, numbers, list(warnings.filters), dict(plt.rcParams), threading.active_count(), level

before = settings()
adata = nsf.datasets.ggblocks(side=12, n_genes=40)
nsf.tl.nsfh(adata, 4, n_spatial=2, progress=False)
nsf.pl.factors(adata)
nsf.tl.predict(adata, [[0.5, 0.5]])
nsf.tl.enrich(adata, {'set': adata.var_names[:9]})
assert "tensorflow" not in sys.modules
nsf.tl.nsfh(adata, 4, n_spatial=2, method=nsf.methods.Inducing(n_points=20, tol=1), progress=False)
for old, new in zip(before, settings()):
    assert old == new, (old, new)
"""
    done = python(code)
    assert done.stdout == ""
    assert [line for line in done.stderr.splitlines() if "compiling" not in line] == []
