"""Factors that a shard leaves out of a round."""

import numpy as np
import pytest
from helpers import assert_same_fit, fit, in_tiles, matched, on_a_grid

from nsf._core.methods.neighbors import active_set
from nsf._core.methods.neighbors.active_set import ActiveSet
from nsf._core.methods.neighbors.hyperparameters import AMPLITUDE
from nsf._core.methods.neighbors.solver import NeighborsSolver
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
def n_active(monkeypatch):
    """For each round of a fit in shards, the fewest factors that a shard worked on."""
    advance, found = NeighborsSolver.advance, []

    def watched(solver):
        advance(solver)
        if len(solver._tiles) > 1:
            found.append(min(solver.shards.map(lambda shard: sum(len(b.factors) for b in shard.spatial.bundles))))

    monkeypatch.setattr(NeighborsSolver, "advance", watched)
    return found


def test_a_settled_factor_is_left_out_of_two_rounds_unless_its_kernel_moves():
    kernels, least = np.ones((3, 3)), np.full(3, 1e-3)
    active = ActiveSet.first(3).for_next_round(kernels, least)._replace(motion=np.array([1e-4, 1e-2, 1e-4]))
    assert list((active := active.for_next_round(kernels, least)).factors) == [1]
    kernels[AMPLITUDE] += [0.01, 0, 0.5]
    assert list((active := active.for_next_round(kernels, least)).factors) == [1, 2]
    assert 0 in active.for_next_round(kernels, least).factors


def test_that_changes_next_to_nothing(stripes, n_active, monkeypatch):
    usual = fit(stripes, 4, n_spatial=4)
    assert n_active[0] == 4 and min(n_active) < 4
    monkeypatch.setattr(active_set, "_ROUNDS", 0)
    n_active.clear()
    thorough = fit(stripes, 4, n_spatial=4)
    assert set(n_active) == {4}
    assert matched(thorough.obsm["X_nsfh"], usual.obsm["X_nsfh"])[0].min() > 0.995
    assert matched(stripes.obsm["truth"], usual.obsm["X_nsfh"])[0].min() > 0.98


@pytest.mark.warns("has not converged")
def test_a_checkpoint_knows_who_is_left_out(stripes, n_active, tmp_path):
    whole, options = fit(stripes, 4, n_spatial=4), {"n_spatial": 4, "checkpoint": tmp_path / "state"}
    n_rounds = 1 + np.flatnonzero(np.array(n_active[:-1]) < 4)[0]
    fit(stripes, 4, method=Neighbors(max_iter=5 * n_rounds), **options)
    assert_same_fit(fit(stripes, 4, **options), whole, rtol=0)
