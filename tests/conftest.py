import gc
import os
from importlib.util import find_spec
from pathlib import Path

import anndata as ad
import expected_warnings
import joblib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from cells import cells, tumor
from helpers import CORE_LIMITS, GC_THRESHOLD, ODD_NAMES, cohort, fit, small

import nsf
from nsf._core.runtime import chunks

plt.switch_backend("agg")
gc.set_threshold(GC_THRESHOLD)
DATA = Path(os.environ.get("NSF_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_configure(config):
    config.pluginmanager.register(expected_warnings)
    if n_workers := config.getoption("numprocesses", None):  # they share the cores, or their threads would only wait
        os.environ.update(dict.fromkeys(CORE_LIMITS, str(max(joblib.cpu_count() // n_workers, 1))))


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Each worker takes a run of neighboring tests, which share their fits."""
    from xdist.scheduler import WorkStealingScheduling

    return WorkStealingScheduling(config, log) if config.getoption("dist") == "load" else None


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: "client" in item.fixturenames)  # one cluster serves them, and is not idle for long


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
    return fit(small(), n_jobs=2)  # also where each worker of pytest has one core


@pytest.fixture
def fitted(_fitted):
    return _fitted.copy()


@pytest.fixture(scope="session")
def _learned():
    return fit(small(), "auto", n_jobs=2)


@pytest.fixture
def learned(_learned):
    return _learned.copy()


@pytest.fixture(scope="session")
def _spilled():
    return fit(cells(), 5, n_spatial="auto", n_jobs=2)


@pytest.fixture
def spilled(_spilled):
    return _spilled.copy()


@pytest.fixture(scope="session")
def _mice():
    return fit(cohort(), 4, "pnmf")


@pytest.fixture
def mice(_mice):
    return _mice.copy()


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


@pytest.fixture(scope="session")
def _cluster():
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        yield cluster


@pytest.fixture
def client(_cluster):
    from distributed import Client

    with Client(_cluster) as client:
        client.wait_for_workers(2)  # the last test may have killed one
        yield client


@pytest.fixture(scope="session")
def _shared():
    """Four sections with labels, domains and tests, in which everything has a name that may be taken for more."""
    adata = ad.concat({name: tumor(900, rng=i) for i, name in enumerate(ODD_NAMES)}, label="section", index_unique="-")
    adata.var_names = [*ODD_NAMES, *adata.var_names[4:]]
    adata.obs["arm"] = np.where(adata.obs["section"].isin(ODD_NAMES[:2]), "<b>", "{{7*7}}")
    adata = fit(adata, 5, n_spatial="auto", library_key="section")
    nsf.tl.cell_types(adata, 4)
    nsf.tl.domains(adata, 4, across_batches=False)
    nsf.tl.enrich(adata, {"</script><img src=x>": adata.var_names[:10], "{=1}": adata.var_names[10:20]})
    nsf.tl.colocalization(adata)
    nsf.tl.neighborhood_genes(adata)
    nsf.tl.distance(adata, to="tumor", groupby="kind")
    nsf.tl.differential(adata, "arm", sample_key="section")
    for of in ("factors", "labels", "domains"):
        nsf.tl.rename(adata, dict(enumerate(ODD_NAMES, 1)), of=of)
    return adata


@pytest.fixture
def shared(_shared):
    return _shared.copy()
