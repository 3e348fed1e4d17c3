import numpy as np
import pytest

import nsf


@pytest.mark.parametrize(("name", "side"), [("ggblocks", 30), ("quilt", 36)])
def test_as_the_paper_states(name, side):
    adata = getattr(nsf.datasets, name)()
    truth, loadings = adata.obsm["true_factors"], adata.varm["true_loadings"]
    mean = truth @ loadings.T + 0.2
    assert adata.shape == (side**2, 500)
    np.testing.assert_allclose(np.unique(mean.round(6)), [0.2, 9.1, 11.1, 20])
    assert truth[:, 4:].mean() == pytest.approx(0.2, abs=0.02)
    assert ((adata.X - mean) ** 2 / (mean + mean**2 / 10)).mean() == pytest.approx(1, abs=0.02)
    assert np.array_equal(adata.X, getattr(nsf.datasets, name)(rng=0).X)
    assert not np.array_equal(adata.X, getattr(nsf.datasets, name)(rng=1).X)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ggblocks", "quilt"])
def test_shapes_are_the_authors(name, real):
    theirs = real(f"authors_{name}")
    x, y = theirs.obsm["spatial"].round(2).T
    ours = getattr(nsf.datasets, name)(side=36, n_nonspatial=0)
    np.testing.assert_array_equal(ours.obsm["true_factors"], theirs.obsm["spfac"][np.lexsort((x, y))])
