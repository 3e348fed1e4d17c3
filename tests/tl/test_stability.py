import numpy as np
import pytest
from helpers import fit, small

import nsf
from nsf._adata.results import changes


@pytest.mark.slow
@pytest.mark.warns("told from noise")
def test_stability_tells_true_factors_from_spare_ones():
    adata = fit(small(n_nonspatial=0), 7, "pnmf", mask_var=np.arange(120) < 100)
    nsf.tl.stability(adata, n_runs=3, progress=False)
    assert nsf.get.summary(adata)["stability"].min() < 0.97
    adata = nsf.tl.stability(fit(adata, 4, "pnmf"), n_runs=3, progress=False, copy=True)
    assert nsf.get.summary(adata)["stability"].min() > 0.99


@pytest.mark.slow
def test_what_was_auto_is_learned_anew_and_a_lost_factor_scores_zero(learned, monkeypatch):
    monkeypatch.setattr(changes, "check_counts", lambda *_: None)  # other counts are the way to lose a factor
    with_one_less = learned.obsm["true_factors"][:, :6] @ learned.varm["true_loadings"][:, :6].T
    learned.X = np.random.default_rng(0).poisson(with_one_less + 0.2)
    nsf.tl.stability(learned, n_runs=1, progress=False)
    scores = np.sort(learned.uns["nsfh"]["factors"]["stability"])
    assert scores[0] == 0 and scores[1] > 0.95
