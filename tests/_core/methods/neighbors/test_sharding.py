"""Fits in several shards, on tissues that are small enough to be fitted whole as well."""

import pickle
from dataclasses import replace
from functools import partial
from itertools import count

import anndata as ad
import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from helpers import (
    EFFECTS,
    assert_same_fit,
    dataset,
    fail_in_third_round,
    first_is_quick,
    fit,
    in_tiles,
    lazy,
    matched,
    on_a_grid,
    plain,
    sklearn_kernel,
    small,
    spy,
    tasks_done,
    two_sections,
)
from scipy.ndimage import gaussian_filter

import nsf
from nsf._adata.inputs import models
from nsf._core.counts import allocation
from nsf._core.methods.neighbors import coarse, latent, sharding, spatial
from nsf._core.methods.neighbors.shard import Shard
from nsf._core.methods.neighbors.solver import NeighborsSolver
from nsf._core.methods.training import FULL, Effort, train
from nsf._core.model.dataset import Dataset
from nsf.methods import Neighbors

SHORT = Neighbors(max_iter=15, n_starts=1, tol=1e-9)


@pytest.fixture(autouse=True)
def _four_tiles(monkeypatch):
    in_tiles(monkeypatch, 330)


@pytest.fixture
def adata():
    return plain(side=36)


@pytest.fixture(scope="module")
def short():
    """That section's short fit in four shards, on one core."""
    with pytest.MonkeyPatch.context() as patch, pytest.warns(UserWarning, match="has not converged"):
        in_tiles(patch, 330)
        return fit(plain(side=36), method=SHORT, n_jobs=1)


def interrupt_at(monkeypatch, owner, name, number):
    action, calls = getattr(owner, name), count(1)

    def interrupted(*arguments, **options):
        if next(calls) == number:
            raise KeyboardInterrupt
        return action(*arguments, **options)

    monkeypatch.setattr(owner, name, interrupted)


def ten_patterns():
    fields = gaussian_filter(np.random.default_rng(0).normal(size=(36, 36, 10)), (2, 2, 0)).reshape(-1, 10)
    return on_a_grid(np.exp(fields / fields.std())[:, np.arange(120) % 10])


def shared_locations():
    adata = plain(side=36)
    adata.obsm["spatial"] //= 2
    return adata


CASES = {
    "nsfh": (partial(plain, side=36), ("nsfh", 7, "poisson", 4), {}),
    "nb": (partial(plain, side=36), ("nsfh", 7, "nb"), {}),
    "wide": (ten_patterns, ("nsf", 10, "poisson"), {}),
    "rsf": (partial(plain, side=36), ("rsf", 4, "gaussian"), {}),
    "pnmf": (partial(plain, side=36), ("pnmf", 7, "poisson", 4), {}),
    "shared": (shared_locations, ("nsfh", 7, "poisson", 4), {}),
    "sections": (
        partial(two_sections, EFFECTS, side=24),
        ("nsfh", 7, "poisson", 4),
        {"library_key": "section", "batch_key": "section"},
    ),
}


@pytest.mark.parametrize("case", first_is_quick(CASES))
def test_shards_agree_with_one_shard_from_the_same_start(case, monkeypatch):
    monkeypatch.setattr("nsf._core.methods.neighbors.hyperparameters._DAMPING", 0)  # the two would use other patches
    make, arguments, reading = CASES[case]
    data, model = dataset(make(), size_factors="auto", **reading), models.model(*arguments)
    first, tiles = coarse.loadings(data, model, Effort(n_starts=2), 0), sharding.tiles_of(data, model)
    fits = [train(NeighborsSolver(data, model, first, Effort(max_iter=30)), None)]
    monkeypatch.setattr(Dataset, "is_small", True)
    fits.append(train(NeighborsSolver(data, model, first, Effort(max_iter=30)), None))
    several, one = fits
    assert len(tiles) == 4 and all(bool(len(tile.halo)) == (model.n_spatial > 0) for tile in tiles)
    assert several.elbo[-1] == pytest.approx(one.elbo[-1], rel=1e-3)
    for name in ("batch_terms", "dispersion"):
        np.testing.assert_allclose(getattr(several, name), getattr(one, name), rtol=0.05)
    between, spread = data.coords + 0.25, one.expected(one.posterior, data.batches).std(0).mean()
    for left, right in [(several.posterior, one.posterior), (f.at(between, data.sections) for f in fits)]:
        left, right = several.expected(left, data.batches), one.expected(right, data.batches)
        assert np.sqrt(np.mean((left - right) ** 2)) < 0.02 * spread


def test_shards_learn_the_length_scales_together(monkeypatch):
    rng, adata = np.random.default_rng(0), small(side=36, n_nonspatial=0)
    coords = adata.obsm["spatial"]
    roots = [np.linalg.cholesky(sklearn_kernel("matern32", scale)(coords) + 1e-8 * np.eye(1296)) for scale in (2, 6)]
    truth = np.exp([root @ rng.normal(size=1296) for root in roots]).T
    adata.X = rng.poisson(truth[:, np.arange(120) % 2])
    monkeypatch.setattr(coarse, "with_kernels", lambda data, model, first, effort: (replace(first, kernels=None), FULL))
    scored = spy(monkeypatch, spatial.Spatial, "scores")
    adata = fit(adata, 2, "nsf")
    partners = matched(truth, adata.obsm["X_nsf"])[1]
    np.testing.assert_allclose(adata.uns["nsf"]["factors"]["length_scale"].iloc[partners], [2, 6], rtol=0.35)
    assert len({id(own.space) for own, *_ in scored}) == 1 + 4  # the sample, and the shards


def test_a_small_section_is_one_shard(adata, monkeypatch):
    monkeypatch.undo()
    (tile,) = sharding.tiles_of(dataset(adata), models.model("nsfh", 7, "poisson", 4))
    assert list(tile.own) == list(range(adata.n_obs)) and not len(tile.halo)


@pytest.mark.warns("has not converged")
def test_neither_the_cores_nor_the_order_of_the_rows_matter(adata, short):
    order = np.random.default_rng(0).permutation(adata.n_obs)
    assert_same_fit(fit(adata, method=SHORT, n_jobs=3), short, rtol=0)
    assert_same_fit(fit(adata[order].copy(), method=SHORT), short[order], rtol=1e-5)


@pytest.mark.warns("has not converged")
def test_counts_on_disk_give_the_same_fit_and_are_not_read_for_each_pass(adata, short, tmp_path, monkeypatch):
    adata.X = sp.csr_matrix(adata.X)
    adata.write_h5ad(tmp_path / "a.h5ad")
    backed = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    reads = spy(monkeypatch, type(backed.X), "__getitem__")
    nsf.tl.nsfh(backed, 7, n_spatial=4, method=SHORT, progress=False)
    assert 0 < len(reads) < SHORT.max_iter
    assert_same_fit(backed, short, rtol=0)


@pytest.mark.warns("has not converged")
def test_empty_spots_change_nothing_for_the_others(adata):
    spots = np.arange(adata.n_obs) % 50 > 0
    clean = fit(adata[spots].copy(), method=SHORT)
    adata.X[~spots] = 0
    assert_same_fit(fit(adata, method=SHORT)[spots], clean)


def test_rows_without_locations(adata):
    del adata.obsm["spatial"]
    assert matched(adata.obsm["true_factors"], fit(adata, model="pnmf").obsm["X_pnmf"])[0].min() > 0.7


@pytest.mark.slow
def test_auto_and_the_tools_after_it(monkeypatch):
    adata, order = small(side=36), np.random.default_rng(0).permutation(36**2)
    learned = fit(adata, "auto")
    assert learned.obsm["X_nsfh"].shape[1] == 7 and learned.uns["nsfh"]["factors"]["spatial"].sum() == 4
    assert matched(adata.obsm["true_factors"], learned.obsm["X_nsfh"])[0].min() > 0.97
    assert_same_fit(fit(adata[order].copy(), "auto"), learned[order], rtol=1e-4)
    anew = nsf.tl.predict(learned, adata.obsm["spatial"]).obsm["X_nsfh"]
    np.testing.assert_allclose(anew[:, :4], learned.obsm["X_nsfh"][:, :4], rtol=1e-4)
    nsf.tl.project(learned, adata, progress=False)
    r, partners = matched(learned.obsm["X_nsfh"], adata.obsm["X_nsfh"])
    assert r.min() > 0.99 and list(partners) == list(range(7))


@pytest.mark.warns("has not converged")
def test_a_checkpoint_resumes_to_the_same_result(adata, short, monkeypatch, tmp_path, caplog):
    monkeypatch.setattr("nsf._core.methods.checkpoint._SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr("nsf._core.methods.checkpoint._WORK_PER_SAVE", 0)
    options = {"method": SHORT, "checkpoint": tmp_path / "state"}
    with monkeypatch.context() as patch, pytest.raises(RuntimeError):
        fail_in_third_round(patch, RuntimeError, in_shards=True)
        fit(adata, **options)
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="other shards or factors"):
        in_tiles(patch, 700)
        fit(adata, **options)
    assert_same_fit(fit(adata, **options), short, rtol=0)
    assert "Resuming from iteration 10" in caplog.text


@pytest.mark.parametrize("when", [(Shard, "advanced", 7), (spatial.Spatial, "step", 33), (Shard, "at_observations", 2)])
@pytest.mark.warns("has not converged")
def test_ctrl_c_between_two_shards_leaves_a_fit(monkeypatch, when):
    adata = small(side=36)
    with_kernels = coarse.with_kernels

    def then_interrupted(*arguments):
        found = with_kernels(*arguments)
        interrupt_at(monkeypatch, *when)
        return found

    monkeypatch.setattr(coarse, "with_kernels", then_interrupted)
    with pytest.raises(KeyboardInterrupt, match="keep_interrupted"):
        nsf.tl.nsfh(adata, 7, n_spatial=4, progress=False)
    nsf.tl.keep_interrupted(adata)
    assert matched(adata.obsm["true_factors"], adata.obsm["X_nsfh"])[0].min() > 0.95


@pytest.mark.slow
@pytest.mark.warns("has not converged")
def test_a_cluster_equals_threads_though_a_worker_is_killed(adata, short, client, tmp_path, monkeypatch):
    advance, done = NeighborsSolver.advance, []

    def killing(solver):
        done.append(tasks_done(client))
        if len(solver.elbo) == 10:
            psutil.Process(min(done[-1])).kill()
        advance(solver)

    monkeypatch.setattr(NeighborsSolver, "advance", killing)
    for owner, name in [(allocation, "_sweep"), (latent, "_move")]:  # only a worker can do these
        monkeypatch.delattr(owner, name)
    assert_same_fit(fit(lazy(adata, tmp_path / "a.zarr"), method=SHORT), short, rtol=1e-4)
    assert len(done[1]) == 2 and all(done[1][worker] >= done[0][worker] + 2 for worker in done[1])
    assert min(done[-1]) not in tasks_done(client)


@pytest.mark.slow
@pytest.mark.warns("has not converged")
def test_a_checkpoint_of_threads_resumes_on_a_cluster(adata, short, client, tmp_path, caplog):
    fit(adata, method=replace(SHORT, max_iter=5), checkpoint=tmp_path / "state")
    resumed = fit(lazy(adata, tmp_path / "a.zarr"), method=SHORT, checkpoint=tmp_path / "state")
    assert_same_fit(resumed, short, rtol=1e-4)
    assert "Resuming from iteration 5" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("n_shards", [1, 4])
@pytest.mark.warns("has not converged")
def test_what_reaches_the_client_in_a_round_does_not_grow_with_the_cells(client, tmp_path, monkeypatch, n_shards):
    gather, advance, sizes, by_round = client._gather, NeighborsSolver.advance, [], []

    async def counting(*arguments, **options):
        sizes.append(len(pickle.dumps(values := await gather(*arguments, **options))))
        return values

    def counted(solver):
        sizes.clear()
        advance(solver)
        by_round.append(sum(sizes))

    monkeypatch.setattr(client, "_gather", counting)
    monkeypatch.setattr(NeighborsSolver, "advance", counted)
    for side in (24, 72):
        in_tiles(monkeypatch, side**2 // n_shards)
        fit(lazy(plain(side=side), tmp_path / f"{side}.zarr"), method=Neighbors(max_iter=10, n_starts=1))
    assert by_round[0] > 120 * 7 * 8  # the sums by gene
    np.testing.assert_allclose(by_round[2:], by_round[:2], rtol=0.01)


@pytest.mark.slow
@pytest.mark.warns("has not converged")
def test_the_tasks_of_a_round_do_not_grow_with_the_shards(adata, client, tmp_path, monkeypatch):
    submit, many, advance, keys, by_round = client.submit, client.map, NeighborsSolver.advance, [], []

    def counted(solver):
        keys.clear()
        advance(solver)
        by_round.append((len(solver._tiles), len(keys)))

    monkeypatch.setattr(client, "submit", lambda *a, key, **k: keys.append(key) or submit(*a, key=key, **k))
    monkeypatch.setattr(client, "map", lambda *a, key, **k: keys.extend(key) or many(*a, key=key, **k))
    monkeypatch.setattr(NeighborsSolver, "advance", counted)
    for most_rows in (330, 85):
        in_tiles(monkeypatch, most_rows)
        fit(lazy(adata, tmp_path / f"{most_rows}.zarr"), method=Neighbors(max_iter=5, n_starts=1))
    assert by_round == [(4, 5), (16, 5)]  # two tasks for either worker, and one for the sum
