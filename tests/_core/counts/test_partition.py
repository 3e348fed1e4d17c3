import errno
import io
import tempfile

import numpy as np
import pytest
import scipy.sparse as sp

from nsf._core.counts import blocks, partition
from nsf._core.runtime.tasks import made


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("odd", [255, 256, 65535, 65536, 0.5, -1])
@pytest.mark.parametrize("n_columns", [255, 256, 257])
def test_each_set_gets_its_rows_unchanged(monkeypatch, streamed, odd, n_columns):
    monkeypatch.setattr(blocks, "ENTRIES_PER_BLOCK", 100)
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.3, (900, n_columns)).astype(np.float32)
    counts[3], counts[4], counts[800, -1] = 1, 0, odd
    matrix = blocks.from_matrix(sp.csr_array(counts), streamed=streamed).select()
    sets = [rng.permutation(900), np.array([800, 4, 3]), np.arange(0), np.array([4])]
    put = partition.place_for(matrix)
    for rows, block in zip(sets, partition.split(matrix, sets), strict=True):
        kept = partition.packed(made(block), put)
        assert kept.shape == (len(rows), n_columns)
        if len(rows):
            np.testing.assert_array_equal(kept.load().toarray(), counts[np.sort(rows)])


def test_small_counts_of_a_panel_take_two_bytes_each():
    packed = partition.Packed.of(sp.csr_array(np.full((10, 200), 99, np.float32)))
    assert packed.columns.nbytes + packed.values.nbytes == 2 * 2000


@pytest.mark.parametrize("streamed", [False, True])
def test_only_streamed_counts_go_to_disk_and_a_full_one_is_explained(monkeypatch, streamed):
    class Full(io.BytesIO):
        def write(self, content):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Full())
    matrix = blocks.from_matrix(np.ones((5, 3)), streamed=streamed).select()
    if streamed:
        with pytest.raises(OSError, match=r"No space left.*TMPDIR"):
            partition.split(matrix, [np.arange(5)])
    else:
        assert made(partition.split(matrix, [np.arange(5)])[0]).sum() == 15
