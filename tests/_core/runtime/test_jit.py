import gc
import importlib.util
import os
import shutil
import sys
from pathlib import Path

import numba
import pytest
from helpers import fit, in_tiles, python, small, two_sections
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
@pytest.mark.warns("cannot be told from noise")
def test_no_data_need_another_variant_of_a_loop(monkeypatch):
    fit(two_sections(side=12), 20, library_key="section", batch_key="section")
    fit(small(), 3, "rsf")
    in_tiles(monkeypatch, 100)
    nsf.tl.predict(adata := fit(small(), "auto"), adata.obsm["spatial"][:5] + 0.5)
    modules = [module for name, module in sys.modules.items() if name.startswith("nsf._core.")]
    loops = {each for module in modules for each in vars(module).values() if numba.extending.is_jitted(each)}
    assert sum(bool(each.signatures) for each in loops) > 10
    assert not [each for each in loops if len(each.signatures) > 1 and "analysis" not in each.__module__]


def test_the_garbage_collector_rests_only_during_compilation(load):
    seen = []
    with jit.announcing_compilation():
        with event.install_recorder("numba:compile") as recorder:
            recorder.on_start = lambda _: seen.append(gc.isenabled())
            load(1)()
        assert seen == [False] and gc.isenabled()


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
