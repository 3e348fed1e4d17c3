"""Long arrays on Dask give what NumPy gives, by few tasks."""

from copy import copy

import dask.array as da
import numpy as np
import pytest
from helpers import python, tasks_done

from nsf._core.counts.blocks_dask import from_dask
from nsf._core.runtime import remote, tasks
from nsf._core.runtime.tasks import Call
from nsf._core.space import tiles
from nsf._core.space.geometry import locate

VALUES = np.random.default_rng(0).random((330, 3), np.float32)
ORDER = np.random.default_rng(1).permutation(330)


@pytest.fixture(params=["local", pytest.param("cluster", marks=pytest.mark.slow)])
def lazy(request, small_chunks):
    """In chunks that cut across ours, and across the columns."""
    if request.param == "cluster":
        request.getfixturevalue("client")
    return da.from_array(VALUES, ((7, 0, 143, 50, 130), 2))


def test_rows_come_in_the_order_that_is_asked_for(lazy):
    for rows in (ORDER, np.array([329, 7, 7, 0]), ORDER[:0], slice(40, 160)):
        np.testing.assert_array_equal(remote.taken(lazy, rows), VALUES[rows])
    np.testing.assert_array_equal(remote.selected(lazy, ORDER).compute(), VALUES[ORDER])
    places = np.split(ORDER, [100, 100, 101])
    np.testing.assert_array_equal(remote.placed([Call(np.copy, VALUES[own]) for own in places], places, 3), VALUES)


def test_functions_see_the_same_rows_as_in_memory(lazy):
    assert remote.each(np.sum, lazy) == remote.each(np.sum, VALUES)
    np.testing.assert_array_equal(remote.mapped(np.add, lazy, 2 * VALUES, dtype=np.float32), VALUES + 2 * VALUES)
    sets = [np.sort(own) for own in np.split(ORDER, [3, 200])]
    for values in (lazy, VALUES):
        for found, rows, n in zip(remote.in_sets(np.add, [values], sets, [1, 2, 3]), sets, [1, 2, 3], strict=True):
            np.testing.assert_array_equal(found, VALUES[rows] + n)


@pytest.mark.slow
def test_work_without_a_cluster_leaves_dasks_settings_whole():
    """Dask loads distributed at its first computation, which adds its settings to the others."""
    python(
        "import dask; from nsf._core.runtime import tasks; list(tasks.spread(len, ['ab']));"
        "import distributed; dask.config.get('distributed.comm.timeouts.connect')"
    )


@pytest.mark.slow
def test_sorting_the_rows_and_passing_over_them_take_no_task_for_each_block(client):
    counts = from_dask(da.from_array(VALUES, (10, -1))).select()
    counts.load()
    before, sets = sum(tasks_done(client).values()), [np.sort(own) for own in np.split(ORDER, 33)]
    moved = counts.made_of(sets, [copy] * 33, np.arange(0, 331, 10))
    np.testing.assert_array_equal(moved.load().toarray(), VALUES[np.concatenate(sets)])
    assert sum(tasks_done(client).values()) - before <= 2 * 2 + 2 + 2  # for two workers: take, join, and pass


@pytest.mark.slow
def test_sections_are_located_and_cut_on_the_workers_as_they_are_here(client):
    sections = ORDER % 3 * 2
    here = locate(VALUES[:, :2], sections, 5)
    before = tasks_done(client)
    there = locate(VALUES[:, :2], sections, 5, tasks.spread)
    for name in ("points", "edges", "of_observation", "curve"):
        np.testing.assert_array_equal(getattr(there, name), getattr(here, name))
    np.testing.assert_equal(tiles.cut(there, 60, 5), tiles.cut(here, 60, 5))
    assert sum(tasks_done(client).values()) >= sum(before.values()) + 4
