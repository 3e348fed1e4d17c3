"""Groups of genes, against simulated truth."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import dataset, fit, matched, on_a_grid, sample_of, small, spy

from nsf._core.selection import search
from nsf._core.selection.sketch import Genes, Sketch


def in_stripes(n_genes=900):
    """Each gene is of one of six stripes, and the last five are of a single small spot."""
    rows = np.arange(36**2)
    factors = np.column_stack([*(rows // 216 == k for k in range(6)), (rows // 36 < 5) & (rows % 36 < 5)])
    owners = np.append(np.arange(n_genes - 5) % 6, [6] * 5)
    levels = np.append(np.random.default_rng(0).uniform(0.5, 2, n_genes - 5), [20] * 5)
    return on_a_grid((0.1 + factors)[:, owners] * levels), factors, owners


def test_a_group_has_the_genes_of_one_factor_and_each_draw_its_own():
    adata, _, owners = in_stripes()
    genes = Genes.of(sample_of(dataset(adata)), 7, rng := np.random.default_rng(0))
    first, second = (genes.sketch(rng).groups for _ in range(2))
    assert first.max() < 220 and len(set(zip(first, owners, strict=True))) == first.max() + 1
    assert len(set(zip(first, second, strict=True))) > 1.5 * first.max()


def test_counts_are_summed():
    sketch = Sketch(np.array([1, 0, 1], np.int32), np.array([0.25, 1, 0.75]))
    assert sketch.summed(sp.csr_array([[1.0, 2, 3], [0, 0, 4]])).toarray().tolist() == [[2, 4], [0, 4]]


def test_a_small_panel_gets_none_and_nor_do_batches():
    adata, rng = in_stripes()[0], np.random.default_rng(0)
    adata.obs["day"] = rng.choice(["a", "b"], adata.n_obs)
    assert Genes.of(sample_of(dataset(small())), 7, rng) is None
    assert Genes.of(sample_of(dataset(adata, batch_key="day")), 7, rng) is None


@pytest.mark.slow
def test_a_search_on_sketches_finds_every_factor(monkeypatch):
    (adata, truth, _), solvers = in_stripes(), spy(monkeypatch, search, "train")
    found = fit(adata, "auto").obsm["X_nsfh"]
    assert found.shape[1] == 7 and matched(truth, found)[0].min() > 0.95
    assert max(solver.data.counts.shape[1] for solver, _ in solvers) <= 220
