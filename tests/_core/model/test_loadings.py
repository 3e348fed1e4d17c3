import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import kl_div

from nsf._core.model.definition import FIXED, FactorPrior
from nsf._core.model.loadings import _DIRICHLET, _sparse, updated


def test_each_column_follows_its_own_factor():
    rng = np.random.default_rng(0)
    (old, counts, exposure), profile = rng.uniform(1, 9, (3, 5, 3)), rng.random((5, 1))
    free = FactorPrior(True, sparse=False)
    factors = free, free._replace(profile=profile, weight=0.5), free._replace(weight=FIXED)
    new, _ = updated(old, counts, exposure, factors)
    added = 0.5 * counts[:, 1].sum() * profile[:, 0] / profile.sum()

    def loss(loadings):  # the Poisson deviance of the counts, and of those that the profile adds
        return kl_div(counts[:, 1], mean := loadings * exposure[:, 1]).sum() + kl_div(added, 0.5 * mean).sum()

    best = optimize.minimize(loss, np.ones(5), bounds=[(1e-3, None)] * 5, tol=1e-12).x
    np.testing.assert_allclose(new.T, [counts[:, 0] / exposure[:, 0], best, old[:, 2]], rtol=1e-4)


def test_counts_are_divided_by_the_geometric_means_of_a_dirichlet():
    counts = np.array([[0.0, 0.4, 3.0, 50.0], [900.0, 300.0, 600.0, 200.0]])
    draws = [np.random.default_rng(0).dirichlet(row + _DIRICHLET, 400_000) for row in counts]
    typical = np.exp(np.log(draws).mean(1))
    expected = typical / typical.sum(1, keepdims=True) * counts.sum(1, keepdims=True)
    np.testing.assert_allclose(_sparse(counts)[0], expected, rtol=0.03)


def test_the_elbo_gets_the_evidence_of_a_dirichlet_multinomial():
    counts = np.array([0, 1, 3, 50])
    (sure,), gain = _sparse(counts[None] * 1.0)
    plain = stats.multinomial.logpmf(counts, 54, sure / 54)
    assert plain + gain == pytest.approx(stats.dirichlet_multinomial.logpmf(counts, [_DIRICHLET] * 4, 54))
