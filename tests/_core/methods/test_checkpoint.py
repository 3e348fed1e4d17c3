import pytest
from helpers import assert_same_fit, fail_in_third_round, fit, small, tiny

from nsf.methods import Inducing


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


@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_resumes_to_the_same_result(tmp_path):
    fit(tiny(), 3, method=Inducing(n_points=30, max_iter=10), checkpoint=tmp_path / "state")
    assert_same_fit(
        fit(tiny(), 3, method=Inducing(n_points=30, max_iter=20), checkpoint=tmp_path / "state"),
        fit(tiny(), 3, method=Inducing(n_points=30, max_iter=20)),
        rtol=1e-4,
    )
