import errno
import importlib.util
import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path

import numba
import numpy as np
import pytest
from helpers import python
from numba.core import event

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


def test_other_source_compiles_anew_and_the_old_cache_goes(load, tmp_path, monkeypatch):
    assert (load(1)(), load(2)()) == (1, 1)
    monkeypatch.setattr(jit, "_source_digest", lambda: "upgraded")
    assert (load(3)(), load(4)()) == (3, 3)
    assert ["upgraded" in path.name for path in tmp_path.rglob("*.nb[ci]")] == [True, True]


def test_a_cache_that_cannot_be_written(load, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    loop = load(5)
    monkeypatch.setattr(os, "replace", full)
    assert loop() == 5


def test_ctrl_c_waits_for_the_end_of_a_compilation(load):
    class Interrupting(event.Listener):
        def on_start(self, _):
            with suppress(KeyboardInterrupt):  # as a callback from LLVM would
                signal.raise_signal(signal.SIGINT)

        def on_end(self, _):
            pass

    loop, handler = load(6), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with event.install_listener("numba:compile", Interrupting()), pytest.raises(KeyboardInterrupt):
            loop()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler and loop() == 6
    finally:
        signal.signal(signal.SIGINT, handler)
