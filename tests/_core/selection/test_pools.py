"""Sums of neighbors, and what is found in shallow counts with them."""

import numpy as np
import pytest
from helpers import dataset, fit, matched, on_a_grid, smooth_and_shallow, spy, two_sections

import nsf
from nsf._core.counts import partition
from nsf._core.selection import pools, search


@pytest.mark.parametrize("size", [1, 5])
def test_pools_are_sums_of_neighbors_of_one_section_and_batch(monkeypatch, size):
    monkeypatch.setattr(partition, "_BLOCK_ROWS", (256, 256))
    adata = two_sections()
    adata.obs["day"] = np.where(adata.obsm["spatial"][:, 0] < 7, "a", "b")
    data = dataset(adata, library_key="section", batch_key="day", size_factors="size_factor")
    pooled, members = pools.pooled(data, size)
    np.testing.assert_array_equal(pooled.counts.load().toarray(), members @ adata.X)
    np.testing.assert_allclose(pooled.size_factors, members @ data.size_factors)
    assert (members.sum(0) == 1).all() and members.sum(1).max() == size and (members.sum(1) < size).sum() <= 4
    pool, row = members.tocoo().coords
    assert (pooled.sections[pool] == data.sections[row]).all() and (pooled.batches[pool] == data.batches[row]).all()
    assert np.median(np.linalg.norm(pooled.coords[pool] - data.coords[row], axis=1)) < 2 * data.locations.frame.unit


@pytest.mark.parametrize(("depth", "expected"), [(60, [1, 8, 64]), (6, [4, 32]), (3, [8, 64])])
def test_the_fewer_the_counts_the_larger_the_pools(depth, expected):
    assert list(pools.sizes(dataset(smooth_and_shallow(depth)).without_empty())) == expected


def test_many_genes_are_pooled_only_where_there_are_rows_to_spare(monkeypatch):
    data = dataset(on_a_grid(np.full((900, 1000), 0.03)))
    assert list(pools.sizes(data)) == [1, 8]
    monkeypatch.setattr(pools, "MANY_ROWS", 800)
    assert (list(pools.sizes(data)), pools.finest(data)) == ([8], 1)


def test_without_coordinates_nothing_is_pooled():
    adata = smooth_and_shallow(3)
    del adata.obsm["spatial"]
    assert list(pools.sizes(dataset(adata, spatial=False))) == [1]


@pytest.mark.slow
@pytest.mark.warns("no counts|few counts", sometimes=True)
@pytest.mark.parametrize("arguments", [{"n_factors": "auto"}, {"n_factors": 4, "n_spatial": "auto"}])
def test_shallow_counts_give_smooth_factors_at_every_cell(arguments):
    adata = fit(smooth_and_shallow(1.5), **arguments)
    table, seen = adata.uns["nsfh"]["factors"], adata.X.any(1)
    r, _ = matched(adata.obsm["true_factors"][seen], nsf.get.factors(adata, style="lda").to_numpy()[seen])
    assert len(table) == 4 and table["spatial"].all() and r.min() > 0.85 and table["stability"].min() > 0.8
    assert adata.uns["nsfh"]["model"]["fit"]["field"]["nugget"].max() < 0.2


@pytest.mark.slow
def test_a_faint_pattern_is_sought_at_larger_scales(monkeypatch):
    left = np.arange(160**2) % 160 < 80
    scales = spy(monkeypatch, search, "_search")
    adata = fit(on_a_grid(0.2 * (1 + 0.04 * np.outer(2 * left - 1, np.resize([1, -1], 100)))), "auto")
    assert len(scales) > 1 and matched(left[:, None], adata.obsm["X_nsfh"])[0] > 0.8
