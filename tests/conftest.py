import os
from importlib.util import find_spec
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import pytest
from helpers import small

import nsf
from nsf._core.runtime import chunks

plt.switch_backend("agg")
DATA = Path(os.environ.get("NSF_DATA", Path(__file__).parents[2] / "shared" / "data"))


def skip_without_tensorflow():
    if find_spec("tensorflow") is None:
        pytest.skip("the inducing method needs TensorFlow, which is not installed")


def pytest_runtest_setup(item):
    if item.get_closest_marker("tensorflow"):
        skip_without_tensorflow()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Generated cases, such as every choice of an argument, have no mark."""
    try:
        return (yield)
    except ImportError as error:
        if "needs TensorFlow" in str(error):
            skip_without_tensorflow()
        raise


@pytest.fixture
def adata():
    return small()


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "ROWS", 50)


@pytest.fixture(scope="session")
def _fitted():
    return nsf.tl.nsfh(small(), 7, progress=False, copy=True)


@pytest.fixture
def fitted(_fitted):
    return _fitted.copy()


@pytest.fixture(scope="session")
def _learned():
    return nsf.tl.nsfh(small(), "auto", progress=False, copy=True)


@pytest.fixture
def learned(_learned):
    return _learned.copy()


@pytest.fixture(scope="session")
def real_path():
    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not there; set NSF_DATA to the folder with the public data")
        return DATA / name

    return find


@pytest.fixture(scope="session")
def real(real_path):
    return lambda name: ad.read_h5ad(real_path(f"{name}.h5ad"))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        yield client
