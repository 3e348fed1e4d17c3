"""A fit that fails or is stopped loses nothing."""

import numpy as np
import pandas as pd
import pytest
from helpers import fail_in_third_round

import nsf


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_failed_fit_leaves_the_earlier_one(fitted, monkeypatch, error):
    before = nsf.get.factors(fitted)
    fail_in_third_round(monkeypatch, error)
    with pytest.raises(error):
        nsf.tl.nsfh(fitted, 3, progress=False)
    pd.testing.assert_frame_equal(nsf.get.factors(fitted), before)


def test_an_interrupted_fit_can_be_kept(adata, monkeypatch):
    fail_in_third_round(monkeypatch, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt, match="keep_interrupted"):
        nsf.tl.nsfh(adata, 7, n_spatial=4, progress=False)
    with pytest.raises(ValueError, match="not one of this object"):
        nsf.tl.keep_interrupted(adata.copy())
    with pytest.warns(UserWarning, match="not converged after 10"):
        nsf.tl.keep_interrupted(adata)
    assert not adata.uns["nsfh"]["converged"]
    assert np.isfinite(nsf.tl.predict(adata, [[1.5, 2.5]]).X).all()


def interrupt(*_, **__):
    raise KeyboardInterrupt


@pytest.mark.parametrize("step", ["nsf._core.fitting.assess", "nsf._adata.results.slots.morans_i"])
def test_a_finished_fit_survives_ctrl_c_in_its_last_steps(adata, fitted, monkeypatch, step):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="keep_interrupted"):
        patch.setattr(step, interrupt)
        nsf.tl.nsfh(adata, 7, n_spatial=4, progress=False)
    nsf.tl.keep_interrupted(adata)
    pd.testing.assert_frame_equal(nsf.get.summary(adata), nsf.get.summary(fitted))


def test_half_of_a_restored_fit_is_not_offered(adata, monkeypatch, tmp_path):
    nsf.tl.nsfh(adata.copy(), 7, n_spatial=4, checkpoint=tmp_path / "state", progress=False)
    monkeypatch.setattr("nsf._core.methods.neighbors.shard.Shard.restored", interrupt)
    with pytest.raises(KeyboardInterrupt):
        nsf.tl.nsfh(adata, 7, n_spatial=4, checkpoint=tmp_path / "state", progress=False)
    with pytest.raises(ValueError, match="Fit again"):
        nsf.tl.keep_interrupted(adata)
