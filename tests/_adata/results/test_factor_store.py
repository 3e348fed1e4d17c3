"""Fits whose factors go to a zarr store."""

import gc
import pickle
import shutil
from unittest import mock

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from helpers import fit, in_tiles, matched, small, two_sections, with_reference

import nsf
from nsf._core.runtime import chunks
from nsf._core.runtime.executor import Executor

OPTIONS = {"library_key": "section", "batch_key": "section", "progress": False}


def tissue(*, lazy):
    """Two sections in mixed order, with some empty rows."""
    adata = two_sections()
    adata = adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()
    adata.X[::50] = 0
    del adata.obs["size_factor"]
    if lazy:
        adata.X = da.from_array(sp.csr_matrix(adata.X), (256, -1), asarray=False)
    return adata


def long_arrays(adata, key="nsfh"):
    fit = adata.uns[key]["model"]["fit"]
    return [adata.obsm[f"X_{key}"], fit["posterior"]["mean"], fit["posterior"]["variance"]]


def assert_stored_and_equal(stored, fetched, key="nsfh"):
    for there, here in zip(long_arrays(stored, key), long_arrays(fetched, key), strict=True):
        assert isinstance(there, da.Array) and there.dtype == here.dtype
        np.testing.assert_allclose(there.compute(), here, rtol=1e-5, atol=1e-6 * np.abs(here).max())
    pd.testing.assert_frame_equal(stored.uns[key]["factors"], fetched.uns[key]["factors"], rtol=1e-4)
    pd.testing.assert_frame_equal(stored.obs, fetched.obs, rtol=1e-4)


@pytest.fixture(autouse=True)
def _several_tiles_and_chunks(monkeypatch):
    in_tiles(monkeypatch, 200)
    monkeypatch.setattr(chunks, "ROWS", 256)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "factors.zarr"


@pytest.mark.slow
@pytest.mark.parametrize(("model", "n_factors"), [("nsfh", "auto"), ("pnmf", 7), ("rsf", 4)])
def test_workers_store_the_same_fit_and_the_client_fetches_a_chunk_at_most(
    client, store, monkeypatch, model, n_factors
):
    function, compute, shapes = getattr(nsf.tl, model), da.Array.compute, []
    function(fetched := tissue(lazy=True), n_factors, **OPTIONS)
    monkeypatch.delattr(Executor, "gather")
    with monkeypatch.context() as patch:
        patch.setattr(da.Array, "compute", lambda array, **k: shapes.append(array.shape) or compute(array, **k))
        function(stored := tissue(lazy=True), n_factors, factor_store=store, **OPTIONS)
        pd.testing.assert_frame_equal(nsf.get.top_genes(stored), nsf.get.top_genes(fetched))
    if model == "rsf":  # once shows that the workers are no longer needed
        client.restart()
    assert_stored_and_equal(stored, fetched, model)
    # The search's sample, which is bounded, is all of so small a tissue.
    assert sum(len(shape) == 2 and shape[0] > chunks.ROWS for shape in shapes) <= 4


def test_tools_read_a_stored_fit_and_a_file_gets_all_of_it(store, tmp_path):
    nsf.tl.nsfh(fetched := tissue(lazy=False), 7, n_spatial=4, **OPTIONS)
    nsf.tl.nsfh(stored := tissue(lazy=False), 7, n_spatial=4, factor_store=store, **OPTIONS)
    readers = [
        lambda adata: nsf.tl.predict(adata[5::7]).X,
        lambda adata: nsf.tl.predict(adata, fetched.obsm["spatial"][:9] + 0.3, library_id="b").X,
        lambda adata: nsf.get.factors(adata, style="lda", stat="sd"),
        lambda adata: nsf.tl.project(adata, tissue(lazy=False), progress=False, copy=True).obsm["X_nsfh"],
    ]
    for read in readers:
        np.testing.assert_allclose(read(stored), read(fetched), rtol=1e-5)
    for adata in (stored, fetched):
        nsf.tl.domains(adata, 4)
        nsf.tl.extend(adata)
    assert len(nsf.pl.factors(stored, show=False)) == len(nsf.pl.factors(fetched, show=False))
    assert_stored_and_equal(stored, fetched)

    stored.write_h5ad(tmp_path / "fit.h5ad")
    shutil.rmtree(store)
    pd.testing.assert_frame_equal(nsf.get.factors(ad.read_h5ad(tmp_path / "fit.h5ad")), nsf.get.factors(fetched))


@pytest.mark.parametrize("mishap", ["overwritten", "moved", "incomplete", "another fit's"])
def test_a_fit_outlives_its_store(adata, fitted, store, tmp_path, mishap):
    stored = fit(adata, factor_store=store).copy()
    gc.collect()
    match mishap:
        case "overwritten":
            stored.write_zarr(store)
            pd.testing.assert_frame_equal(nsf.get.factors(ad.read_zarr(store)), nsf.get.factors(stored))
        case "moved":
            store.rename(tmp_path / "elsewhere")
        case "incomplete":
            shutil.rmtree(store / "posterior" / "mean" / "c")
        case _:
            shutil.rmtree(store)
            fit(small(1), factor_store=store)
    assert matched(fitted.obsm["X_nsfh"], nsf.get.factors(stored).to_numpy())[0].min() > 0.99


def test_what_is_lost_is_refused_and_never_nan(adata, store, tmp_path):
    stored = fit(adata, factor_store=store)
    expected, copy = nsf.get.factors(stored), pickle.loads(pickle.dumps(stored))
    del stored
    gc.collect()
    assert list(tmp_path.iterdir()) == [store]
    pd.testing.assert_frame_equal(nsf.get.factors(copy), expected)
    (store / "posterior" / "mean" / "c" / "1" / "0").unlink()
    for use in (nsf.get.factors, lambda adata: adata.write_h5ad(tmp_path / "fit.h5ad")):
        with pytest.raises(OSError, match=r"factor_store .* incomplete"):
            use(copy)
    shutil.rmtree(store)
    fit(small(1), factor_store=store)
    with pytest.raises(OSError, match="another fit's"):
        nsf.get.factors(copy)


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
@pytest.mark.parametrize("step", ["zarr.open_array", "shutil.copytree"])
def test_a_store_that_was_cut_short_blocks_nothing(adata, store, monkeypatch, step, error):
    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(step, mock.Mock(side_effect=error))
        nsf.tl.nsfh(adata, 7, n_spatial=4, factor_store=store, progress=False)
    assert not store.exists() and "nsfh" not in adata.uns
    nsf.tl.keep_interrupted(adata)
    assert adata.uns["nsfh"]["converged"]
    np.testing.assert_array_equal(zarr.open_array(store / "factors")[:], adata.obsm["X_nsfh"])


def test_a_deconvolution_is_stored_too(store):
    adata, reference = with_reference()
    fetched = nsf.tl.deconvolve(adata, reference, "cell_type", progress=False, copy=True)
    nsf.tl.deconvolve(adata, reference, "cell_type", progress=False, factor_store=store)
    assert isinstance(next(value for name, value in adata.obsm.items() if name.startswith("X_")), da.Array)
    pd.testing.assert_frame_equal(nsf.get.proportions(adata), nsf.get.proportions(fetched))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        (".", "exists, and another fit"),
        ("no/factors.zarr", "does not exist"),
        ("a.zarr/factors", "beside it"),
        (True, "path of"),
        ("s3://a", "path of"),
    ],
)
def test_a_bad_store_is_refused_before_the_fit(adata, tmp_path, monkeypatch, name, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((OSError, ValueError), match=message):
        nsf.tl.nsfh(adata, 7, factor_store=name)
    assert "nsfh" not in adata.uns and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_workers_must_share_the_folder(adata, client, store, monkeypatch):
    run = client.run
    monkeypatch.setattr(client, "run", lambda function, path: run(function, f"{path}.elsewhere"))
    with pytest.raises(FileNotFoundError, match="file system that all workers share"):
        nsf.tl.nsfh(adata, 7, factor_store=store)
