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

    monkeypatch.setattr(blocks, "_ENTRIES_PER_BLOCK", blocks.TILE * adata.n_vars)
    reads = spy(monkeypatch, blocks, "_read")
    assert_same_fit(fit(ad.read_h5ad(tmp_path / "a.h5ad", backed="r"), **options), expected)
    assert not any(sp.issparse(matrix) or isinstance(matrix, np.ndarray) for matrix, _, _ in reads)
    pieces = [(start, stop) for _, start, stop in reads]
    assert set(pieces) == {(0, 256), (256, 512), (512, 648)}
    assert min(map(pieces.count, set(pieces))) > n_passes  # read anew for each, not kept
