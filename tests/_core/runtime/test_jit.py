import importlib.util
import os
import shutil
import sys
from pathlib import Path

import numba
import pytest
from helpers import python

import nsf
from nsf._core.runtime import jit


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


@pytest.fixture
def load(tmp_path, monkeypatch):
    """A compiled function anew, as in a new process. It returns a constant from outside its file."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "loop.py").write_text("def loop():\n    return STEP\n")

    def load(step):
        spec = importlib.util.spec_from_file_location("loop", tmp_path / "loop.py")
        monkeypatch.setitem(sys.modules, "loop", module := importlib.util.module_from_spec(spec))
        module.STEP = step
        spec.loader.exec_module(module)
        return jit.compiled(module.loop)

    return load


def test_other_source_compiles_anew(load, monkeypatch):
    assert (load(1)(), load(2)()) == (1, 1)
    monkeypatch.setattr(jit, "_SOURCE", "upgraded")
    assert (load(3)(), load(4)()) == (3, 3)


def test_numba_turned_off_is_refused_by_name(adata, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    with pytest.raises(ValueError, match="Unset NUMBA_DISABLE_JIT"):
        nsf.tl.nsfh(adata)
