import numpy as np
import pytest
import scipy.sparse as sp
from anndata import AnnData
from scipy.stats import poisson

import nsf


@pytest.mark.parametrize("mitochondrial", ["MT-ND1", "mt-Nd1", "GRCh38_MT-ND1"])
def test_filter_spots(mitochondrial):
    adata = AnnData(sp.csr_matrix([[80, 20, 0], [79, 21, 0], [99, 0, 0], [0, 0, 100], [0, 0, 0]]))
    adata.var_names = ["ACTB", mitochondrial, "MTOR"]
    assert list(nsf.pp.filter_spots(adata, copy=True).obs_names) == ["0", "3"]
    assert adata.n_obs == 5
    with pytest.raises(ValueError, match="No observation passes"):
        nsf.pp.filter_spots(adata, min_counts=1000)
    nsf.pp.filter_spots(adata)
    assert list(adata.obs_names) == ["0", "3"]


def test_deviance_equals_the_direct_formula(adata):
    y = adata.X.astype(float)
    y[0], y[:, 0] = 0, 0
    adata.X = sp.csr_matrix(y)
    nsf.pp.highly_deviant_genes(adata, n_top_genes=10)
    null = np.outer(y.sum(1), y.sum(0)) / y.sum()
    direct = 2 * (poisson.logpmf(y, y) - poisson.logpmf(y, null)).sum(0)
    np.testing.assert_allclose(adata.var["deviance"], direct)
    assert set(np.flatnonzero(adata.var["highly_deviant"])) == set(np.argsort(direct)[-10:])


def test_size_factors():
    adata = AnnData(np.array([[1, 1], [2, 2], [0, 0], [6, 6]]))
    nsf.pp.size_factors(adata)
    assert list(adata.obs["size_factor"]) == [0.5, 1, 0, 3]


def test_spots_off_the_tissue_can_be_kept():
    adata = AnnData(np.array([[200], [200], [5]]), obs={"in_tissue": [1, 0, 0]})
    assert [nsf.pp.filter_spots(adata, keep_off_tissue=keep, copy=True).n_obs for keep in (False, True)] == [1, 2]


def test_mitochondrial_genes_under_ids_are_found_by_any_column_or_refused():
    adata = AnnData(np.array([[200, 0], [100, 100]]))
    adata.var_names = ["ENSG00000075624", "ENSG00000198888"]
    with pytest.raises(ValueError, match=r"only Ensembl IDs.*max_mito=1"):
        nsf.pp.filter_spots(adata)
    assert nsf.pp.filter_spots(adata, max_mito=1, copy=True).n_obs == 2
    adata.var["feature_name"] = ["ACTB", "MT-ND1"]
    assert list(nsf.pp.filter_spots(adata, copy=True).obs_names) == ["0"]
