"""TensorFlow's threads, and life without it."""

import os
import sys

import pytest
from helpers import python

import nsf
from nsf._adata import inputs


@pytest.mark.slow
@pytest.mark.tensorflow
def test_the_first_fit_sets_the_threads_that_the_user_has_not():
    code = """
import nsf
for n_jobs in (2, 1):
    method = nsf.methods.Inducing(n_points=9, max_iter=10)
    nsf.tl.fa(nsf.datasets.ggblocks(side=6, n_genes=12), 2, method=method, n_jobs=n_jobs, progress=False)
    from tensorflow import config
    print(config.threading.get_intra_op_parallelism_threads(), config.threading.get_inter_op_parallelism_threads())
"""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("TF_NUM")}
    done = python(code, env=environment | {"TF_NUM_INTRAOP_THREADS": "3"})
    assert done.stdout.splitlines() == ["0 2"] * 2  # at 0, TensorFlow reads the variable


@pytest.fixture
def _no_tensorflow(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorflow", None)
    monkeypatch.delitem(sys.modules, "nsf._core.methods.inducing.backend", raising=False)


@pytest.mark.usefixtures("_no_tensorflow")
@pytest.mark.parametrize(
    ("name", "options"),
    [("nsfh", {"method": "inducing"}), ("pnmf", {"likelihood": "gaussian"}), ("compare", {"likelihoods": "gaussian"})],
)
def test_what_is_missing_is_said_before_the_counts_are_read(adata, monkeypatch, name, options):
    monkeypatch.delattr(inputs, "read")
    with pytest.raises(ImportError, match=r"needs TensorFlow.*method='neighbors'.*pip install tensorflow"):
        getattr(nsf.tl, name)(adata, n_factors=3, **options)


@pytest.mark.usefixtures("_no_tensorflow")
def test_a_stored_fit_with_a_tfp_kernel_predicts_but_cannot_be_repeated(fitted):
    fitted.uns["nsfh"]["params"] |= {"kernel": "RationalQuadratic"}
    fitted.uns["nsfh"]["model"]["fit"]["field"]["kernel"] = ""
    assert nsf.tl.predict(fitted, [[1.5, 2.5]]).X.min() > 0
    for repeat in (lambda: nsf.tl.project(fitted, fitted.copy()), lambda: nsf.tl.stability(fitted)):
        with pytest.raises(ImportError, match="TFP kernels"):
            repeat()
