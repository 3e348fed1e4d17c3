import numpy as np
import scipy.sparse as sp

from nsf._core.counts import blocks


def test_a_sum_covers_every_block_and_never_maps_over_all_at_once(monkeypatch):
    monkeypatch.setattr(blocks, "_ENTRIES_PER_BLOCK", 1)
    monkeypatch.setattr(blocks, "_FEWEST_BLOCKS", 3)
    rng = np.random.default_rng(0)
    counts, weights = rng.poisson(1, (2000, 5)), rng.random((2000, 2))
    matrix = blocks.from_matrix(sp.csr_array(counts))
    assert [len(wave.parts) for _, wave in blocks.waves(matrix)] == [3, 3, 2]
    np.testing.assert_allclose(blocks.summed(matrix, lambda block, w: block.T @ w, weights), counts.T @ weights)
