import os
import shutil
from pathlib import Path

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
