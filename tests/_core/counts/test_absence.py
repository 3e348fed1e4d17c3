import numpy as np
import pytest
import scipy.sparse as sp

from nsf._core.counts import absence
from nsf._core.counts.blocks import from_matrix


def unmeasured(counts, groups):
    codes = np.unique(groups, return_inverse=True)[1]
    return absence.unmeasured(absence.detections(from_matrix(counts), codes, codes.max() + 1))


def test_detections_equal_dense_sums():
    counts, groups = np.random.default_rng(0).poisson(0.5, (600, 7)), np.arange(600) % 3
    expected = [(counts[groups == group] > 0).sum(0) for group in range(3)]
    np.testing.assert_array_equal(absence.detections(from_matrix(sp.csr_array(counts)), groups, 3), expected)


def test_a_panel_takes_its_rare_genes_along():
    rates = np.geomspace(1, 0.01, 100)
    counts, groups = np.random.default_rng(0).poisson(rates, (1000, 100)), np.arange(1000) // 500
    assert not unmeasured(counts, groups).any()
    counts[500:, ::4] = 0
    np.testing.assert_array_equal(unmeasured(counts, groups), [np.zeros(100), np.arange(100) % 4 == 0])


def test_the_markers_of_a_missing_cell_type_are_measured():
    rates = np.full((2, 100), 0.5)
    rates[1, :30] = 0.004
    counts = np.random.default_rng(0).poisson(np.repeat(rates, 500, axis=0))
    assert not counts[500:].any(0).all()
    assert not unmeasured(counts, np.arange(1000) // 500).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["xenium_brain", "merfish_hypothalamus", "slideseq_ovary"])
@pytest.mark.parametrize("side", [2, 12])
def test_fields_of_view_of_real_tissue(real, name, side):
    adata = real(name)
    coords, counts = adata.obsm["spatial"], sp.csr_array(adata.X).toarray()
    cells = ((coords - coords.min(0)) / np.ptp(coords, axis=0) * (side - 1e-6)).astype(int)
    assert not unmeasured(counts, cells @ [side, 1]).any()
    dropped = np.arange(adata.n_vars) % 4 == 0
    counts[np.ix_(cells[:, 0] < side / 2, dropped)] = 0
    np.testing.assert_array_equal(unmeasured(counts, cells @ [side, 1]).any(0), dropped)


def test_a_patients_own_genes_are_few_among_a_whole_transcriptome():
    counts = np.random.default_rng(0).poisson(0.3, (600, 3000))
    counts[:200, :25] = 0
    assert not unmeasured(counts, np.arange(600) // 200).any()
