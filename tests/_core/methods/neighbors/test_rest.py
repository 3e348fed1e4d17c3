"""Factors that a shard leaves out of a round."""

import numpy as np
import pytest
from helpers import assert_same_fit, dataset, fit, in_tiles, matched, on_a_grid, small

from nsf._core.methods.neighbors import pace
from nsf._core.methods.neighbors.kernel_search import AMPLITUDE, KernelSearch
from nsf._core.methods.neighbors.laws import SpatialLaw
from nsf._core.methods.neighbors.rest import Rest
from nsf._core.methods.neighbors.solver import NeighborsSolver
from nsf._core.model.definition import Model
from nsf.methods import Neighbors


@pytest.fixture
def stripes(monkeypatch):
    """Four programs, each in its own quarter of the tissue, in four tiles."""
    in_tiles(monkeypatch, 400)
    factors = np.eye(4)[np.arange(1600) // 400]
    adata = on_a_grid(0.02 + 4 * factors @ np.eye(4).repeat(10, 1))
    adata.obsm["truth"] = factors
    return adata


@pytest.fixture
def n_awake(monkeypatch):
    """For each round of a fit in shards, the fewest factors that a shard worked on."""
    advance, found = NeighborsSolver.advance, []

    def watched(solver):
        advance(solver)
        if len(solver._tiles) > 1:
            found.append(min(solver.crew.map(lambda shard: sum(len(b.factors) for b in shard.priors[0].bundles))))

    monkeypatch.setattr(NeighborsSolver, "advance", watched)
    return found


def test_a_settled_factor_rests_two_rounds_unless_its_kernel_moves():
    search = KernelSearch(dataset(small()).locations, Model(3, 3))
    law = SpatialLaw(search, search.start.repeat(3, 1), np.zeros(0), least_motion=1e-3)
    rest = Rest.first(3).for_next_round(law)._replace(motion=np.array([1e-4, 1e-2, 1e-4]))
    assert list((rest := rest.for_next_round(law)).awake) == [1]
    law.log_kernel[AMPLITUDE] += [0.01, 0, 0.5]
    assert list((rest := rest.for_next_round(law)).awake) == [1, 2]
    assert 0 in rest.for_next_round(law).awake


def test_resting_changes_next_to_nothing(stripes, n_awake, monkeypatch):
    rested = fit(stripes, 4, n_spatial="auto")
    assert n_awake[0] == 4 and min(n_awake) < 4
    monkeypatch.setattr(pace, "ANCHORED", pace.FREE)
    n_awake.clear()
    thorough = fit(stripes, 4, n_spatial="auto")
    assert set(n_awake) == {4} and len(rested.uns["nsfh"]["elbo"]) < len(thorough.uns["nsfh"]["elbo"])
    assert matched(thorough.obsm["X_nsfh"], rested.obsm["X_nsfh"])[0].min() > 0.995
    assert matched(stripes.obsm["truth"], rested.obsm["X_nsfh"])[0].min() > 0.98


@pytest.mark.warns("has not converged")
def test_a_checkpoint_knows_who_rests(stripes, n_awake, tmp_path):
    whole, options = fit(stripes, 4, n_spatial="auto"), {"n_spatial": "auto", "checkpoint": tmp_path / "state"}
    n_rounds = 1 + np.flatnonzero(np.array(n_awake[:-1]) < 4)[0]
    fit(stripes, 4, method=Neighbors(max_iter=5 * n_rounds), **options)
    assert_same_fit(fit(stripes, 4, **options), whole, rtol=0)
