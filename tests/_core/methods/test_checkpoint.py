import errno

import numpy as np
import pytest
from helpers import assert_same_fit, fail_in_third_round, fit, python, small, spy, tiny

import nsf
from nsf._core.methods import checkpoint, start
from nsf.methods import Inducing, Neighbors


@pytest.mark.parametrize("options", [{}, {"likelihood": "nb"}, {"model": "rsf"}])
def test_a_checkpoint_resumes_to_the_same_result(adata, monkeypatch, tmp_path, caplog, options):
    options = options | {"key_added": "nsfh"}
    monkeypatch.setattr("nsf._core.methods.checkpoint._SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr("nsf._core.methods.checkpoint._WORK_PER_SAVE", 0)
    with monkeypatch.context() as patch, pytest.raises(RuntimeError):
        fail_in_third_round(patch, RuntimeError)
        fit(adata, checkpoint=tmp_path / "state", **options)
    assert_same_fit(fit(adata, checkpoint=tmp_path / "state", **options), fit(adata, **options), rtol=0)
    assert "Resuming from iteration 10" in caplog.text
    with pytest.raises(ValueError, match="not a checkpoint of a fit with these data"):
        fit(small(rng=1), checkpoint=tmp_path / "state", **options)


@pytest.mark.slow
@pytest.mark.tensorflow
@pytest.mark.warns("has not converged")
def test_an_inducing_fit_goes_on_from_its_checkpoint(tmp_path, monkeypatch, caplog):
    from nsf._core.methods.inducing.solver import InducingSolver

    half, whole = (Inducing(n_points=30, max_iter=n) for n in (10, 20))
    expected = fit(tiny(), 3, method=whole)
    fit(tiny(), 3, method=half, checkpoint=tmp_path / "state")
    rounds = spy(monkeypatch, InducingSolver, "advance")
    assert_same_fit(fit(tiny(), 3, method=whole, checkpoint=tmp_path / "state"), expected, rtol=1e-4)
    assert len(rounds) == 1  # a fit from the start gives the same result, in two
    assert "Resuming from iteration 10" in caplog.text


@pytest.mark.warns("has not converged")
def test_a_checkpoint_is_read_once_and_before_the_start(adata, tmp_path, monkeypatch):
    options = {"method": Neighbors(max_iter=5), "checkpoint": tmp_path / "state"}
    fit(adata, **options)
    reads, starts = spy(monkeypatch, np, "load"), spy(monkeypatch, start, "of")
    fit(adata, **options)
    assert (len(reads), len(starts)) == (1, 1)
    with pytest.raises(ValueError, match="not a checkpoint"):
        fit(adata, rng=1, **options)
    assert len(starts) == 1


@pytest.mark.slow
@pytest.mark.warns("has not converged")
def test_a_learned_fit_resumes_and_is_told_from_one_with_numbers(adata, learned, tmp_path, caplog):
    fit(adata, "auto", method=Neighbors(max_iter=5), checkpoint=tmp_path / "state")
    with pytest.raises(ValueError, match="not a checkpoint"):
        fit(adata, 1, checkpoint=tmp_path / "state")
    assert_same_fit(fit(adata, "auto", checkpoint=tmp_path / "state"), learned, rtol=0)
    assert "Resuming from iteration 5" in caplog.text


@pytest.mark.slow
@pytest.mark.tensorflow
@pytest.mark.warns("has not converged")
def test_a_fit_with_a_kernel_class_resumes_in_a_new_process(tmp_path):
    code = f"""
import nsf
import nsf
from nsf._core.methods.inducing.backend import tfp
options = dict(method=nsf.methods.Inducing(n_points=9, max_iter=10), checkpoint={str(tmp_path / "state")!r})
adata = nsf.datasets.ggblocks(side=6, n_genes=12)
nsf.tl.nsf(adata, 2, kernel=tfp.math.psd_kernels.RationalQuadratic, progress=False, **options)
"""
    exec(code, {})
    assert "Resuming from iteration 10" in python(code).stderr


def test_a_fit_goes_on_without_a_checkpoint_that_cannot_be_written(adata, fitted, tmp_path, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "save", full)
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", 0)
    assert_same_fit(fit(adata, checkpoint=tmp_path / "state"), fitted, rtol=0)
    assert caplog.text.count("state could not be written (No space left on device)") == 1
    assert not list(tmp_path.iterdir())


def test_another_version_refuses_a_checkpoint_by_name(adata, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "version", lambda _: "0.9.9")
        fit(adata, checkpoint=tmp_path / "state")
    with pytest.raises(ValueError, match=r"checkpoint of nsf 0\.9\.9, and this is .* Delete it"):
        fit(adata, checkpoint=tmp_path / "state")


@pytest.mark.slow
@pytest.mark.tensorflow
@pytest.mark.warns("has not converged")
def test_a_kernel_object_is_known_by_its_values(tmp_path, caplog):
    from nsf._core.methods.inducing.backend import tfp

    def stretched(by):
        kernels = tfp.math.psd_kernels
        kernel = kernels.FeatureTransformed(kernels.MaternOneHalf(), lambda x, *_: by * x)
        method = nsf.methods.Inducing(n_points=9, max_iter=10)
        fit(small(side=6, n_genes=12), 2, "nsf", kernel=kernel, method=method, checkpoint=tmp_path / "state")

    stretched(1), stretched(1)
    assert "Resuming from iteration 10" in caplog.text
    with pytest.raises(ValueError, match="not a checkpoint of a fit with these data and options"):
        stretched(2)
