import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import python

import nsf


@pytest.mark.slow
def test_compiles_once_where_the_install_is_not_writable(tmp_path):
    copy = shutil.copytree(
        Path(nsf.__file__).parent, tmp_path / "site" / "nsf", ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in list(copy.rglob("__init__.py")):
        package.with_name("__pycache__").touch()  # a file in the folder's place stops even root
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONPATH": str(copy.parent)}
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | home
    code = "import nsf; nsf.tl.pnmf(nsf.datasets.ggblocks(side=6), {}, progress=False)"
    assert "compiling" in python(code.format(3), env=environment).stderr
    assert "compiling" not in python(code.format(20), env=environment).stderr


@pytest.mark.slow
def test_fits_with_numba_turned_off_and_leaves_it_off(tmp_path):
    code = """
import nsf
adata = nsf.datasets.ggblocks(side=12, n_genes=40)
nsf.tl.nsfh(adata, "auto", likelihood="nb", progress=False)
predicted = nsf.tl.predict(adata, [[1.5, 2.5]]).X
"""
    afterwards = """
import numba, numpy
numpy.save("predicted", predicted)
assert numba.njit(users := lambda: 0) is users
"""
    cold = {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert "compiling" in python(code + afterwards, env=os.environ | cold, cwd=tmp_path).stderr
    exec(code, scope := {})
    np.testing.assert_allclose(np.load(tmp_path / "predicted.npy"), scope["predicted"], rtol=1e-6)
