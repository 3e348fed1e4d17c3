import sys

import numpy as np
import pytest
from helpers import fit, small

import nsf


@pytest.mark.slow
@pytest.mark.parametrize(("likelihood", "n_points"), [("gaussian", 100), ("gaussian", 500), ("poisson", 500)])
@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_fits_and_predicts(likelihood, n_points, capsys):
    adata = small(side=12, n_genes=40, n_nonspatial=0)
    truth = adata.obsm["true_factors"] @ adata.varm["true_loadings"].T
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    adata = fit(adata, 4, "mefisto", likelihood=likelihood, n_points=n_points, max_iter=60)
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002
    assert capsys.readouterr().out == ""
    for coords, least in ((None, 0.85), (adata.obsm["spatial"] + 0.1, 0.75)):
        assert np.corrcoef(nsf.tl.predict(adata, coords).X.ravel(), truth.ravel())[0, 1] > least


def test_says_how_to_install(adata, monkeypatch):
    monkeypatch.setitem(sys.modules, "mofapy2.run.entry_point", None)
    with pytest.raises(ImportError, match="pip install"):
        nsf.tl.mefisto(adata, 4)
