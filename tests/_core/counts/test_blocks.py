import anndata as ad
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_same_fit, first_is_quick, fit, spy, two_sections

from nsf._core.counts import blocks
from nsf.methods import Neighbors


@pytest.mark.parametrize("convert", first_is_quick([sp.csr_matrix, np.asarray]))
@pytest.mark.parametrize(
    "options",
    first_is_quick(
        [{}, {"likelihood": "nb", "batch_key": "section"}, {"model": "rsf", "mask_var": np.arange(120) % 3 > 0}]
    ),
    ids=["poisson", "nb", "rsf"],
)
@pytest.mark.warns("has not converged")
def test_a_file_streamed_in_blocks_gives_the_fit_in_memory(tmp_path, monkeypatch, convert, options):
    adata, n_passes = two_sections(), 10
    del adata.obs["size_factor"]
    adata.X[300], adata.X[:, 5] = 0, 0
    adata.X = convert(adata.X)
    adata.write_h5ad(tmp_path / "a.h5ad")
    options = options | {"library_key": "section", "key_added": "nsfh", "method": Neighbors(max_iter=n_passes)}
    expected = fit(adata, **options)

    monkeypatch.setattr(blocks, "ENTRIES_PER_BLOCK", blocks.TILE * adata.n_vars)
    reads = spy(monkeypatch, blocks, "_read")
    assert_same_fit(fit(ad.read_h5ad(tmp_path / "a.h5ad", backed="r"), **options), expected)
    assert not any(sp.issparse(matrix) or isinstance(matrix, np.ndarray) for matrix, _, _ in reads)
    pieces = [(start, stop) for _, start, stop in reads]
    assert set(pieces) == {(0, 256), (256, 512), (512, 648)}
    assert min(map(pieces.count, set(pieces))) > n_passes  # read anew for each, not kept


def test_a_sum_covers_every_block_and_never_maps_over_all_at_once(monkeypatch):
    monkeypatch.setattr(blocks, "ENTRIES_PER_BLOCK", 1)
    monkeypatch.setattr(blocks, "_BLOCKS_AT_ONCE", 3)
    rng = np.random.default_rng(0)
    counts, weights = rng.poisson(1, (2000, 5)), rng.random((2000, 2))
    matrix, computed = blocks.from_matrix(sp.csr_array(counts)), spy(monkeypatch, blocks.Blocks, "_compute")
    np.testing.assert_allclose(matrix.sum(lambda block, w: block.T @ w, weights.__getitem__), counts.T @ weights)
    assert [len(parts) for _, parts in computed] == [3, 3, 2]
