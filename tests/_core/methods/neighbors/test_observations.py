import numpy as np
import scipy.sparse as sp

from nsf._core.counts import partition
from nsf._core.counts.blocks import from_block
from nsf._core.methods.neighbors.latent import Latent
from nsf._core.methods.neighbors.observations import CountTerms, ObservedCounts
from nsf._core.methods.neighbors.states import ObservedStates
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import PSEUDOCOUNT, FactorPrior, Model
from nsf._core.model.expectation import Expectation
from nsf._core.runtime.lanes import padded


def test_passes_over_states_equal_dense_algebra():
    rng, owners, batches = np.random.default_rng(0), np.array([0, 0, 1, 2, 2, 2]), np.arange(30, dtype=np.int32) % 2
    states, usual, members = rng.dirichlet(np.ones(12), 6).T, np.array([0.3, 0.7, 1, 0.2, 0.3, 0.5]), np.eye(3)[owners]
    y, mean, effects = rng.poisson(3, (30, 12)), rng.normal(size=(30, 3)), rng.lognormal(0, 0.5, (2, 12))
    data = Dataset(from_block(sp.csr_array(y)), np.ones(30), None, batches * 0, batches, 1, 2)
    plain = ObservedCounts.first(data, partition.no_rows(12), Model((FactorPrior(spatial=False),) * 3))
    counts = ObservedStates.of(plain, np.hsplit(states * usual, [2, 3]))
    loadings, shares = (states * usual) @ members * [5, 20, 9], usual
    untouched, counts, settled = counts, counts.for_round(), usual
    latent, nothing = (
        Latent(*map(padded, (mean, mean, mean * 0))),
        CountTerms(np.zeros((2, 3)), np.ones(3), np.zeros(3)),
    )
    for _ in range(3):
        sums, sites = counts.passed(latent, (Expectation(loadings, effects), None), renew=False, summed=True)
        profiles = effects[batches, :, None] * states
        totals = (np.exp(mean) * (effects @ loadings)[batches])[:, owners] * shares
        parts = profiles / profiles.sum(1, keepdims=True) * totals[:, None]
        by_state = (y[..., None] * parts / parts.sum(2, keepdims=True)).sum(1)
        np.testing.assert_allclose(sites(nothing, False).gradient[:, :3], by_state @ members, rtol=1e-4)
        np.testing.assert_allclose(sums.log_rate, (y * np.log(parts.sum(2) / effects[batches])).sum(), rtol=1e-4)
        new = (by_state + PSEUDOCOUNT * usual) / (by_state @ members + PSEUDOCOUNT)[:, owners]
        ahead, settled = new * (new / settled).clip(0.3, 3) ** 0.75, new
        shares = ahead / (ahead @ members)[:, owners]
    np.testing.assert_allclose(untouched.shares[0], usual, rtol=1e-6)
