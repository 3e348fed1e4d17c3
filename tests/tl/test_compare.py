import joblib
import pandas as pd
import pytest
from helpers import small

import nsf


@pytest.mark.slow
@pytest.mark.parametrize("simulate", [nsf.datasets.ggblocks, nsf.datasets.quilt])
@pytest.mark.parametrize(("model", "holdout", "truth"), [("nsf", "spots", 4), ("nsfh", "counts", 7)])
def test_picks_the_true_number(simulate, model, holdout, truth):
    adata = simulate(n_genes=200, n_nonspatial=truth - 4)
    table = nsf.tl.compare(adata, models=model, n_factors=range(truth - 2, truth + 3), holdout=holdout, progress=False)
    assert abs(table.loc[table["recommended"], "n_factors"].item() - truth) <= 1
    assert not adata.uns


def test_every_model_has_its_likelihoods_and_workers_give_the_same(adata):
    arguments = {"models": ["pnmf", "fa"], "likelihoods": ["poisson", "nb"], "n_factors": 7, "progress": False}
    table = nsf.tl.compare(adata, **arguments)
    assert list(table["likelihood"]) == ["poisson", "nb", "gaussian"]
    assert table["sparsity"][0] > table["sparsity"][2] == 0
    with joblib.parallel_config(backend="threading"):
        spread = nsf.tl.compare(adata, n_jobs=2, **arguments)
    pd.testing.assert_frame_equal(table.drop(columns="seconds"), spread.drop(columns="seconds"))


def test_nsfh_is_scored_with_learned_roles_unless_half_are_asked_for():
    options = {"models": "nsfh", "n_factors": 4, "progress": False}
    learned, half = (nsf.tl.compare(small(n_nonspatial=0), **options, **more) for more in ({}, {"n_spatial": "half"}))
    assert learned["deviance"].item() < 0.8 * half["deviance"].item()
