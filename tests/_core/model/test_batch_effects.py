import numpy as np
import pytest
from helpers import EFFECTS, first_is_quick, fit, matched, two_sections
from sklearn.linear_model import Lasso

import nsf
from nsf._core.model import batch_effects
from nsf._core.selection import growth


@pytest.mark.parametrize("likelihood", ["poisson", "nb"])
@pytest.mark.parametrize("seed", first_is_quick(range(3)))
def test_a_planted_batch_effect_is_recovered(likelihood, seed):
    adata = fit(two_sections(EFFECTS, rng=seed), library_key="section", batch_key="section", likelihood=likelihood)
    assert matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])[0].min() >= 0.98
    effects = nsf.get.batch_effects(adata)
    np.testing.assert_array_equal(effects, adata.varm["nsfh_batch_effects"])
    assert np.corrcoef(np.log(effects["b"] / effects["a"]), np.log(EFFECTS))[0, 1] > 0.97
    np.testing.assert_allclose(nsf.tl.predict(adata, library_id="b").X.sum(0), adata.X[324:].sum(0), rtol=0.1)


def test_no_batch_effect_is_invented():
    effects = nsf.get.batch_effects(fit(two_sections(), library_key="section", batch_key="section"))
    assert np.abs(np.log(effects)).max(axis=None) < 0.15


def test_a_program_and_a_wild_gene_are_not_technical():
    logs = np.random.default_rng(0).normal(0, 0.1, (1, 400))
    biology = np.log(3) * (np.arange(400) < 100) + np.log(50) * (np.arange(400) == 399)
    found = np.log(batch_effects.technical(np.exp(logs + biology), 1e6 * np.kron(np.eye(4), np.ones((100, 1)))))
    np.testing.assert_allclose(found[0, :-1], logs[0, :-1], atol=0.08)
    assert found[0, -1] == pytest.approx(np.log(2), abs=0.02)


def test_the_lasso_is_scikit_learns():
    rng = np.random.default_rng(0)
    design = rng.dirichlet(np.full(6, 0.2), 300)
    lengths, target = np.linalg.norm(design, axis=0), design @ [2, 0, 0, -1, 0, 0] + rng.normal(0, 0.3, 300)
    expected = Lasso(0.7 / 300, fit_intercept=False, tol=1e-10).fit(design / lengths, target).coef_ / lengths
    np.testing.assert_allclose(batch_effects._lasso(design, target[:, None], np.array(0.7))[:, 0], expected, atol=1e-4)


def test_genes_that_meet_in_one_batch_seed_no_factor():
    by_batch = np.array([[90, 40, 0, 1e4], [10, 5, 80, 1e4], [0, 1, 90, 1e4]])
    assert [growth._go_together(by_batch, np.array(genes)) for genes in ([0, 1], [0, 2], [2])] == [True, False, True]
