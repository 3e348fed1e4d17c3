import sys

import numpy as np
import pytest
from helpers import assert_same_fit, fit, small

import nsf

KINDS = [("gaussian", 100), ("gaussian", 500), ("poisson", 500)]


@pytest.mark.slow
@pytest.mark.parametrize(("likelihood", "n_points"), KINDS)
@pytest.mark.warns("has not converged")
def test_fits_and_predicts(likelihood, n_points, capsys):
    adata = small(side=12, n_genes=40, n_nonspatial=0)
    truth = adata.obsm["true_factors"] @ adata.varm["true_loadings"].T
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    adata = fit(adata, 4, "mefisto", likelihood=likelihood, n_points=n_points, max_iter=60)
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002
    assert capsys.readouterr().out == ""
    for coords, least in ((None, 0.85), (adata.obsm["spatial"] + 0.1, 0.75)):
        assert np.corrcoef(nsf.tl.predict(adata, coords).X.ravel(), truth.ravel())[0, 1] > least


def test_says_how_to_install(adata, monkeypatch):
    monkeypatch.setitem(sys.modules, "mofapy2.run.entry_point", None)
    with pytest.raises(ImportError, match="pip install"):
        nsf.tl.mefisto(adata, 4)


@pytest.fixture
def plain():
    return small(side=11, n_genes=20, n_nonspatial=0)


def brief(adata, **options):
    return fit(adata, 2, "mefisto", n_jobs=1, **options)  # on matrices this small, more threads only wait


def interrupt(monkeypatch, owner, name, call):
    function, calls = getattr(owner, name), []

    def interrupting(*arguments, **options):
        result = function(*arguments, **options)
        calls.append(None)
        if len(calls) == call:
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(owner, name, interrupting)


@pytest.mark.slow
@pytest.mark.parametrize(("likelihood", "n_points"), KINDS)
@pytest.mark.parametrize("max_iter", [1, 5, 39, 40, 41])
@pytest.mark.warns("has not converged")
def test_a_short_fit_is_spatial_and_not_converged(plain, likelihood, n_points, max_iter):
    adata = brief(plain, likelihood=likelihood, n_points=n_points, max_iter=max_iter)
    assert (adata.uns["mefisto"]["converged"], len(adata.uns["mefisto"]["elbo"])) == (False, max_iter)
    near = nsf.tl.predict(adata, adata.obsm["spatial"] + 0.1).obsm["X_mefisto"]
    assert np.corrcoef(near[:, 0], adata.obsm["X_mefisto"][:, 0])[0, 1] > 0.7


@pytest.mark.slow
@pytest.mark.warns("has not converged")
def test_converged_is_mofapy2s_own_verdict(plain):
    n = len(brief(plain).uns["mefisto"]["elbo"])
    for max_iter, expected in ((n - 1, (False, n - 1)), (n, (True, n)), (n + 1, (True, n))):
        entry = brief(plain, max_iter=max_iter).uns["mefisto"]
        assert (entry["converged"], len(entry["elbo"])) == expected


@pytest.mark.slow
def test_an_elbo_that_is_not_finite_is_no_convergence(plain, monkeypatch):
    from mofapy2.core.BayesNet import BayesNet

    calculate = BayesNet.calculateELBO
    monkeypatch.setattr(BayesNet, "calculateELBO", lambda network: calculate(network) * np.nan)
    with pytest.raises(FloatingPointError, match="not finite"):
        brief(plain, max_iter=2)


@pytest.mark.slow
@pytest.mark.warns("has not converged")
def test_ctrl_c_keeps_the_last_whole_iteration(plain, monkeypatch):
    from mofapy2.core.nodes.Sigma_node import Sigma_Node

    expected = brief(plain, max_iter=4)
    interrupt(monkeypatch, Sigma_Node, "updateParameters", 5)  # the other nodes are then one iteration further
    with pytest.raises(KeyboardInterrupt, match="keep_interrupted"):
        nsf.tl.mefisto(plain, 2, n_jobs=1, progress=False)
    assert not plain.uns.get("mefisto") and "X_mefisto" not in plain.obsm
    nsf.tl.keep_interrupted(plain)
    assert (plain.uns["mefisto"]["converged"], len(plain.uns["mefisto"]["elbo"])) == (False, 4)
    assert_same_fit(plain, expected, "mefisto", rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("call", [1, 2], ids=["before the loop", "in the first iteration"])
def test_an_early_ctrl_c_leaves_nothing_to_keep(plain, monkeypatch, call):
    from mofapy2.core.BayesNet import BayesNet

    interrupt(monkeypatch, BayesNet, "calculateELBO", call)
    with pytest.raises(KeyboardInterrupt):
        nsf.tl.mefisto(plain, 2, n_jobs=1, progress=False)
    with pytest.raises(ValueError, match="Fit again"):
        nsf.tl.keep_interrupted(plain)
